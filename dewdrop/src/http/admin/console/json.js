// Shows JSON. It has its own reader, since `JSON.parse` rounds large numbers and reorders fields.

import { admin } from "./api.js";
import { count, number, short } from "./format.js";
import { element } from "./page.js";

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\]]|[^\s{}[\],:"]+/g;
// A longer list or object shows the rest when it is asked to.
const FIRST_ITEMS = 100;
// A revealed value is hidden again after this long, so that it does not outlast an erasure on a screen.
export const REVEALED_TIME = 60_000;
// The paths of those that have been asked to, so that a refresh does not close them.
const expanded = new Set();
addEventListener("hashchange", () => expanded.clear());

// Gives `{ text }` for a scalar, `{ isList, entries }` for the rest, and null if this is not JSON.
function parse(json) {
  try {
    JSON.parse(json);
    const tokens = json.match(TOKEN);
    let at = 0;
    const value = (depth) => {
      const text = tokens[at++];
      if (text !== "{" && text !== "[") return { text };
      if (depth > 128) throw new RangeError("too deep");
      const [isList, entries] = [text === "[", []];
      while (tokens[at] !== "}" && tokens[at] !== "]")
        entries.push([isList ? entries.length : JSON.parse(tokens[at++]), value(depth + 1)]);
      at++;
      return { isList, entries };
    };
    return value(0);
  } catch {
    return null;
  }
}

// The content of `{"$sealed": ..}`, a stored personal value, or of `{"$hidden": ..}`, part of a state.
const only = (node, name) =>
  node.entries?.length === 1 && node.entries[0][0] === name ? node.entries[0][1].text : undefined;
const chip = (text) => element("span.chip.personal", {}, text);

function sealed(token, options) {
  if (token === "null") return chip("erased");
  if (options.isInline) return chip("hidden");
  const place = element("span", { "data-key": `${token} ${!!options.isRevealed}`, "data-kept": true, tabindex: -1 });
  const reveal = async () => {
    try {
      const { json, isErased } = await admin(
        "POST",
        "reveal",
        {},
        { tenant: options.tenant, body: { $sealed: JSON.parse(token) } },
      );
      const hadFocus = place.contains(document.activeElement);
      place.replaceChildren(
        isErased ? chip("erased") : element("span.revealed", {}, tree(parse(json) ?? { text: json }, {}, [])),
      );
      if (hadFocus) place.focus();
      setTimeout(() => place.replaceChildren(button), REVEALED_TIME);
    } catch (error) {
      place.replaceChildren(element("span.error-text", {}, `cannot be opened: ${error.message}`));
    }
  };
  const button = element(
    "button.chip.personal",
    { onclick: reveal, "aria-label": "Reveal this personal value" },
    "hidden · reveal",
  );
  place.append(button);
  // An update may drop this element for an equal one that has already asked.
  if (options.isRevealed) setTimeout(() => place.isConnected && reveal());
  return place;
}

function scalar(node, options) {
  const token = only(node, "$sealed");
  if (/^(null$|"dewdrop:1:[0-9a-f]{32}:)/.test(token)) return sealed(token, options);
  if (options.isState && /^\d+$/.test(only(node, "$hidden"))) return chip("hidden");
  if (node.entries) return node.entries.length ? null : node.isList ? "[]" : "{}";
  const kind = node.text.startsWith('"') ? "string" : /^[-\d]/.test(node.text) ? "number" : "word";
  return element(`bdi.${kind}`, {}, options.isInline ? short(node.text.slice(0, 200)) : node.text);
}

function tree(node, options, path) {
  const leaf = scalar(node, options);
  if (leaf) return leaf;
  const line = ([name, value]) => {
    const own = [...path, name];
    const isChanged = options.changed?.has(JSON.stringify(own));
    return element(
      "div.line",
      { class: isChanged && "changed" },
      !node.isList && [element("bdi.name", {}, name), ": "],
      tree(value, options, own),
      isChanged && element("span.visually-hidden", {}, " (changed)"),
    );
  };
  const shown = expanded.has(String(path)) ? Infinity : FIRST_ITEMS;
  const rest = node.entries.slice(shown);
  const showRest = ({ currentTarget }) => {
    expanded.add(String(path));
    rest.forEach((entry) => currentTarget.before(line(entry)));
    currentTarget.remove();
  };
  return [
    node.isList ? "[" : "{",
    element(
      "div.nested",
      {},
      node.entries.slice(0, shown).map(line),
      rest.length > 0 && element("button.chip", { onclick: showRest }, `${number(rest.length)} more`),
    ),
    node.isList ? "]" : "}",
  ];
}

// `options.changed` has the paths to mark, each as JSON. With `options.isRevealed`, sealed values open at once.
// `options.tenant` is the one that has their keys, if that is another. Only an aggregate's state, which
// `options.isState` marks, has hidden parts.
export function jsonBlock(json, options = {}) {
  const node = parse(json);
  return element("div.json", { tabindex: 0 }, node ? tree(node, options, []) : element("bdi.raw", {}, json));
}

function inline(node, options, depth) {
  const leaf = scalar(node, options);
  if (leaf) return leaf;
  if (depth > 0 || node.isList) return node.isList ? `[${count(node.entries.length, "item")}]` : "{…}";
  // Ids say least at a glance, so they go last.
  const isId = ([, value]) => value.text !== undefined && short(value.text) !== value.text;
  const entries = node.entries.toSorted((a, b) => isId(a) - isId(b)).slice(0, 8);
  return entries.map(([name, value], index) => [
    index > 0 && ", ",
    element("bdi.name", {}, name),
    " ",
    inline(value, options, 1),
  ]);
}

// One line that gives the gist.
export function jsonLine(json, options) {
  const node = parse(json);
  return element(
    "span.json-line",
    {},
    node
      ? node.text !== "null" && inline(node, { ...options, isInline: true }, 0)
      : element("bdi", {}, json.slice(0, 200)),
  );
}
