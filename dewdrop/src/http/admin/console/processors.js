// Processors, sagas, views and models: their list, one of them, and what can be done to each.

import { action, ask } from "./actions.js";
import { admin, loadOverview, segment, session } from "./api.js";
import { capital, count, localText, number, relative, span, time } from "./format.js";
import { findingList } from "./overview.js";
import { element } from "./page.js";
import { badge, card, empty, errorText, facts, heading, link, muted, note, prose, table } from "./parts.js";

const STATES = {
  running: ["ok", "Running"],
  rebuilding: ["notice", "Rebuilding"],
  behind: ["warning", "Behind"],
  stopped: ["warning", "Stopped"],
  failing: ["critical", "Failing"],
  unowned: ["critical", "No node"],
  unknown: ["unknown", "Unknown"],
};

function progress(done, label) {
  return element(
    "span.progress",
    {},
    element("progress", { value: done, max: 1, "aria-label": label }),
    `${Math.floor(done * 100)}%`,
  );
}

const state = (one) => [
  badge(...STATES[one.state]),
  typeof one.progress === "number" && progress(one.progress, "Rebuilt"),
];
const lag = ({ lag, hasMoreLag }) => (lag ? number(lag) + (hasMoreLag ? "+" : "") : muted(lag ?? "–"));
const waited = ({ lagSeconds }) => (lagSeconds ? span(lagSeconds) : muted("–"));
const letters = ({ name, deadLetters }) =>
  deadLetters
    ? link(`${number(deadLetters)} parked`, "letters", { name }, { class: "attention" })
    : muted(deadLetters ?? "–");

function owners({ kind, segments }) {
  const nodes = new Set(segments.map(({ owner }) => owner).filter(Boolean)).size;
  if (nodes) return `${count(segments.length, "segment")} on ${count(nodes, "node")}`;
  return muted({ outbox: "When it has work", "inline SQL model": "Inside commands" }[kind] ?? "–");
}

function resetFields({ reset }) {
  // Only the chosen target's input is enabled, so it has to be filled in and no other is sent.
  const onchange = ({ currentTarget: group }) =>
    group
      .querySelectorAll("[data-for]")
      .forEach((input) => (input.disabled = input.dataset.for !== group.form.elements.to.value));
  const option = (value, text, input) =>
    element(
      "div.option",
      {},
      element("label", {}, element("input", { type: "radio", name: "to", value, checked: value === "start" }), text),
      input &&
        element("input", {
          ...input,
          name: value,
          "data-for": value,
          "aria-label": text,
          required: true,
          disabled: true,
        }),
    );
  return (
    reset !== "start" &&
    element(
      "fieldset",
      { onchange },
      element("legend", {}, "Go on from"),
      option("start", "The first event"),
      option("time", "A time, in your zone", {
        type: "datetime-local",
        step: 1,
        max: localText(Date.now()),
        value: localText(Date.now() - 3600_000),
      }),
      reset === "position" &&
        option("position", "After a position", { inputmode: "numeric", pattern: "[0-9]+", title: "A whole number" }),
    )
  );
}

// Whether an event that waits lies before a reset's target.
async function wouldSkip(name, position, time) {
  const overview = await loadOverview();
  const waiting = overview.processors.find((one) => one.name === name).segments.filter(({ lag }) => lag > 0);
  if (position) return waiting.some((one) => BigInt(one.position) < BigInt(position));
  return !!time && waiting.some(({ lagSeconds }) => Date.parse(overview.time) - lagSeconds * 1000 < Date.parse(time));
}

function controls(processor) {
  const { name, kind, isStopped, canStop, reset } = processor;
  // With a working store, a status may only have been slow to read. It is then not known which of the two applies.
  const isUnknown = processor.state === "unknown";
  if (isUnknown && session.overview.store?.error !== null) return null;
  const step = (step, query) => admin("POST", `processors/${segment(name)}/${step}`, query);
  const hasRows = kind !== "processor";
  const start = () => step("start").then(() => `${name} is started.`);
  const stop = () => step("stop").then(() => `${name} is stopped.`);
  const rewind = async ({ position, time }) => {
    const skipping = {
      title: `Pass over events that ${name} has not handled?`,
      isDestructive: true,
      confirm: "Pass over them",
      text: "It has not got that far yet. It will never handle the events in between, unless it is reset to before them.",
    };
    if ((await wouldSkip(name, position, time)) && !(await ask(skipping))) return `${name} is left as it was.`;
    await step("reset", { position, time: time && new Date(time).toISOString() });
    const from = position
      ? `after position ${number(position)}`
      : time
        ? `from ${time.replace("T", " ")}`
        : "from the first event";
    return `${name} is reset, and goes on ${from}${isStopped ? " once it is started" : ""}.`;
  };
  return element(
    "div.actions",
    {},
    canStop && (isStopped || isUnknown) && action("Start", name, start),
    canStop &&
      !isStopped &&
      action("Stop", name, stop, {
        title: `Stop ${name}?`,
        text: `It stops on every node${kind === "stored view" ? " with this version of it" : ""} until someone starts it, even after a restart.${/view|model/.test(kind) ? " Its queries fail once it is behind." : ""}`,
      }),
    reset &&
      action("Reset", name, rewind, {
        title: `Reset ${name}?`,
        isDestructive: true,
        fields: () => resetFields(processor),
        text: hasRows
          ? "Its rows are deleted and built again. Its queries wait meanwhile, and may time out."
          : "Its reset handler runs, and it handles events again. What its handlers did then, such as sending mail, happens again unless they are left out of replays.",
      }),
  );
}

// Those in trouble do not move to the top, so that a button never moves under the pointer.
export function processorTable(processors, hasControls) {
  const row = (one) => [
    one.name,
    [
      link(one.name, "processor", { name: one.name }, { class: "name" }),
      " ",
      element("span.kind", {}, one.kind),
      hasControls && errorText(one.error),
    ],
    state(one),
    lag(one),
    waited(one),
    letters(one),
    ...(hasControls ? [owners(one), controls(one)] : []),
  ];
  return table(
    ["Name", "State", ">Lag in events", ">Lag in time", ">Dead letters", ...(hasControls ? ["Runs", "Actions"] : [])],
    processors.map(row),
  );
}

function models(models) {
  const row = ({ name, position, loadingUntil, instances, isStopped, error }) => [
    name,
    [element("strong", {}, name.split("::").at(-1)), " ", element("span.kind", {}, name), errorText(error)],
    isStopped
      ? badge("critical", "Stopped")
      : error
        ? badge("warning", "Retrying")
        : loadingUntil
          ? [badge("notice", "Loading"), progress(position / loadingUntil, "Loaded")]
          : badge("ok", position === null ? "On demand" : "Running"),
    position === null ? muted("–") : number(position),
    position === null ? number(instances) : muted("–"),
  ];
  return card(
    "Read models in memory",
    { scope: "This node only" },
    models.length
      ? table(["Name", "State", ">Position", ">Built by queries"], models.map(row))
      : empty("This program has none."),
  );
}

export async function processors() {
  const overview = await loadOverview();
  const [views, others] = [true, false].map((isView) =>
    overview.processors.filter(({ kind }) => /view|model/.test(kind) === isView),
  );
  return {
    title: "Processors and views",
    every: 2000,
    body: [
      heading("Processors and views"),
      card("Processors and sagas", { scope: "All nodes" }, processorTable(others, true)),
      views.length > 0 && card("Stored views and SQL models", { scope: "All nodes" }, processorTable(views, true)),
      models(overview.models),
    ],
  };
}

function segments({ segments }, nodes) {
  const owner = (id) => [
    element("span.code", {}, id),
    nodes.some((node) => node.id === id && node.isOwn) && element("span.chip", {}, "this node"),
  ];
  const row = (one) => [
    `${one.context} ${one.index}`,
    [`Segment ${one.index}`, one.context && muted(` of ${one.context}'s log`), errorText(one.error)],
    one.owner ? owner(one.owner) : muted("None"),
    [number(one.position), one.replayUntil && muted(` of ${number(one.replayUntil)}`)],
    lag(one),
    waited(one),
  ];
  return card(
    "Segments",
    { scope: "All nodes" },
    table(["Segment", "Owner", ">Position", ">Lag in events", ">Lag in time"], segments.map(row)),
  );
}

function generations({ generations }) {
  const row = ({
    id,
    isOwn,
    isInUse,
    isStopped,
    error,
    tables,
    position,
    replayUntil,
    nodes,
    lastRun,
    droppedAfter,
  }) => [
    id,
    [element("span.code", {}, id), isOwn && element("span.chip", {}, "this program"), !isOwn && errorText(error)],
    [
      !isInUse
        ? badge("unknown", "Unused")
        : badge(
            ...(isStopped
              ? STATES.stopped
              : error
                ? STATES.failing
                : replayUntil
                  ? ["notice", "Building"]
                  : ["ok", "Built"]),
          ),
      replayUntil && progress(position / replayUntil, "Built"),
    ],
    number(position),
    nodes.length
      ? count(nodes.length, "node")
      : ["Last ", relative(lastRun), !isInUse && ["; dropped after ", time(droppedAfter)]],
    tables.map((name) => element("div.code.muted", {}, name)),
  ];
  return card(
    "Generations",
    { scope: "One for each version of the view" },
    table(["Generation", "State", ">Position", "Run by", "Tables"], generations.map(row)),
  );
}

export async function processor({ name }) {
  const overview = await loadOverview();
  const one = overview.processors.find((one) => one.name === name);
  if (!one) throw new Error(`This tenant has no processor "${name ?? ""}".`);
  const findings = overview.findings.filter(
    (finding) => finding.name === name && ["processor", "letters"].includes(finding.about),
  );
  const step = ({ about }) => about === "letters" && link("See the letters", "letters", { name }, { class: "button" });
  const figures = facts([
    ["Lag in events", lag(one)],
    ["Lag in time", waited(one)],
    ["Dead letters", letters(one)],
    ["Log's last position", overview.store.head ? number(overview.store.head) : muted("Unknown")],
  ]);
  return {
    title: name,
    every: 2000,
    body: [
      heading(name, {
        above: [link("Processors and views", "processors"), ` / ${capital(one.kind)}`],
        beside: state(one),
        actions: [one.kind === "saga" && link("Running sagas", "sagas", { name }, { class: "button" }), controls(one)],
      }),
      findings.length > 0 && element("section.card", { "data-key": "findings" }, findingList(findings, step)),
      element("section.card.figures", {}, figures),
      segments(one, overview.nodes),
      one.generations?.length > 0 && generations(one),
      one.whyNoReset && note(prose(`There is no reset for it here. ${one.whyNoReset}`)),
    ],
  };
}
