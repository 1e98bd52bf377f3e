// The map of messages and components, and the paths through one of them.

import { address, go, read } from "./api.js";
import { capital } from "./format.js";
import { layout } from "./layout.js";
import { element, shape } from "./page.js";
import { choice, empty, form, heading, link, muted, note } from "./parts.js";

const [WIDTH, HEIGHT, PITCH, TOP] = [172, 28, 36, 34];
// Where each column starts. Links cross only between events and their followers, so those get the most room.
const LEFTS = [2, 218, 434, 726, 934];
const NAME_LETTERS = 22;
const HEADINGS = ["Commands", "Handled by", "Events", "Followed by", "Leading to"];
const KINDS = [
  "command",
  "aggregate",
  "decision",
  "event",
  "decision model",
  "stored view",
  "read model",
  "processor",
  "saga",
];
// A letter for each kind, so that colour is not the only sign.
const LETTERS = ["C", "A", "D", "E", "M", "V", "R", "P", "S"];

const idOf = ({ kind, name }) => `${kind}:${name}`;
const tone = (kind) => `kind-${kind.replace(" ", "-")}`;
const letter = (kind) => LETTERS[KINDS.indexOf(kind)];

// The links that lead to a node and from it. An aggregate has many commands, so a path through one
// keeps to the events that its command can give. A model only informs a decision, so paths end there.
function pathsThrough(start, { nodes, links, outcomes }) {
  const found = new Set();
  const kindOf = (index) => nodes[index].kind;
  const gives = (command, event) => {
    const own = outcomes.filter(([name]) => name === nodes[command].name);
    return !own.length || own.some(([, name]) => name === nodes[event].name);
  };
  const isHandler = (index) => ["aggregate", "decision"].includes(kindOf(index));
  for (const [near, far] of [
    [0, 1],
    [1, 0],
  ]) {
    const seen = new Set();
    const walk = (node, before) => {
      const state = isHandler(node) ? `${node} ${before}` : node;
      if (seen.has(state)) return;
      seen.add(state);
      for (const pair of links.filter((pair) => pair[near] === node)) {
        const [command, event] = near === 0 ? [before, pair[far]] : [pair[far], before];
        if (
          before !== null &&
          isHandler(node) &&
          kindOf(command) === "command" &&
          kindOf(event) === "event" &&
          !gives(command, event)
        )
          continue;
        found.add(pair);
        const informs = isHandler(pair[1]) && kindOf(pair[0]) !== "command";
        if (!informs || kindOf(start) === "decision model") walk(pair[far], node);
      }
    };
    walk(start, null);
  }
  return found;
}

function drawing(nodes, { boxes, links }, { chosen, paths, query }) {
  const onPath = paths && new Set([chosen, ...[...paths].flat()]);
  const x = ({ column }) => LEFTS[column];
  const line = ({ from, to, pair }) => {
    const [x1, x2, y1, y2] = [x(from) + WIDTH, x(to), TOP + from.y + HEIGHT / 2, TOP + to.y + HEIGHT / 2];
    return shape("path.link", {
      class: paths && (paths.has(pair) ? "on" : "off"),
      d: `M${x1} ${y1}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`,
    });
  };
  const box = (box) => {
    const { kind, name } = nodes[box.node];
    const isOn =
      !paths || (box.isRepeat ? links.some(({ to, pair }) => to === box && paths.has(pair)) : onPath.has(box.node));
    const isChosen = box.node === chosen;
    return shape(
      "a.box",
      {
        href: address("map", isChosen ? {} : { ...query, box: idOf({ kind, name }) }),
        "aria-label": `${kind} ${name}`,
        "aria-current": isChosen && "true",
        "data-key": `${box.node} ${box.isRepeat && box.inputs[0].node}`,
        transform: `translate(${x(box)} ${TOP + box.y})`,
        class: [tone(kind), box.isRepeat && "repeat", !isOn && "off"].filter(Boolean).join(" "),
      },
      shape("title", {}, `${capital(kind)} ${name}`),
      shape("rect", { width: WIDTH, height: HEIGHT, rx: 6 }),
      shape("text.letter", { x: 13, y: 18 }, letter(kind)),
      shape("text", { x: 25, y: 18 }, name.length > NAME_LETTERS ? `${name.slice(0, 11)}…${name.slice(-10)}` : name),
    );
  };
  const columns = Math.max(...boxes.map(({ column }) => column)) + 1;
  const [width, height] = [LEFTS[columns - 1] + WIDTH + 2, TOP + Math.max(...boxes.map(({ y }) => y)) + PITCH];
  return shape(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, width, role: "group", "aria-label": "The map" },
    shape(
      "g",
      {},
      HEADINGS.slice(0, columns).map((text, column) => shape("text.column", { x: x({ column }), y: 14 }, text)),
    ),
    shape("g", {}, links.map(line)),
    shape("g", {}, boxes.map(box)),
  );
}

function elsewhere({ kind, name }) {
  const target = {
    event: ["Its events", "events", { type: name }],
    saga: ["Running sagas", "sagas", { name }],
    processor: ["Its status", "processor", { name }],
  }[kind];
  return target && link(...target, { class: "button" });
}

export async function map(query) {
  const [graph, mermaid] = await Promise.all([read("map"), read("map.mmd")]);
  const { nodes, links } = graph;
  if (!nodes.length)
    return {
      title: "Map",
      body: [heading("Map"), element("section.card", {}, empty("This program has no messages yet."))],
    };
  const chosen = nodes.findIndex((node) => idOf(node) === query.box);
  const paths = chosen >= 0 ? pathsThrough(chosen, graph) : null;
  const pairs = paths && query.only ? [...paths] : links;
  const shown = new Map(
    [...nodes.entries()].filter(
      ([index]) => pairs === links || index === chosen || pairs.some((pair) => pair.includes(index)),
    ),
  );
  const placed = layout(shown, pairs, PITCH);
  const options = [
    ["", "The whole map"],
    ...nodes
      .toSorted((a, b) => a.name.localeCompare(b.name))
      .map((node) => [idOf(node), `${node.name} (${node.kind})`]),
  ];
  const finder = form(
    query.box,
    [choice("Show the paths of", "box", options, query.box), element("button", {}, "Show")],
    ({ box }) => go("map", { box, only: box && 1 }),
  );
  const legend = KINDS.filter((kind) => nodes.some((node) => node.kind === kind)).map((kind) =>
    element("span", { class: tone(kind) }, element("b", {}, letter(kind)), capital(kind)),
  );
  return {
    title: "Map",
    body: [
      heading("Map", { below: "Choose a box to see what leads to it, and what follows from it.", actions: finder }),
      element(
        "section.card.map",
        { "data-crossings": placed.crossings },
        element(
          "div.map-bar",
          {},
          paths
            ? [
                element("span", {}, muted(capital(nodes[chosen].kind)), " ", element("strong", {}, nodes[chosen].name)),
                element(
                  "div.actions",
                  {},
                  elsewhere(nodes[chosen]),
                  link(
                    query.only ? "Show the rest too" : "Show only its paths",
                    "map",
                    { box: query.box, only: query.only ? null : 1 },
                    { class: "button" },
                  ),
                  link("Clear", "map", {}, { class: "button" }),
                ),
              ]
            : legend,
        ),
        element("div.canvas", {}, drawing(nodes, placed, { chosen, paths, query })),
      ),
      note(
        "A dashed box repeats one further left. A sent command is found by its name in the handler's body, so one that is built elsewhere has no link.",
      ),
      element("details", {}, element("summary", {}, "Mermaid text"), element("pre.json", {}, mermaid)),
    ],
  };
}
