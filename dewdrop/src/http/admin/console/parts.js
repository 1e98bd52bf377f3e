// The parts that several pages are made of.

import { address, go } from "./api.js";
import { bytes, number, short, time } from "./format.js";
import { jsonBlock, jsonLine } from "./json.js";
import { element, shape } from "./page.js";

// Each severity has a shape of its own, so that colour is never the only sign.
const ICONS = {
  ok: "M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1zm3.6 5.3L7 11 4.4 8.4l1-1L7 8.9l3.6-3.6z",
  notice: "M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1zM7.2 4h1.6v1.6H7.2zm0 2.8h1.6V12H7.2z",
  warning: "M8 1 .3 14.5h15.4zm-.8 5h1.6v4.2H7.2zm0 5.2h1.6v1.6H7.2z",
  critical:
    "M5 1 1 5v6l4 4h6l4-4V5l-4-4zm.8 3.7L8 6.9l2.2-2.2 1.1 1.1L9.1 8l2.2 2.2-1.1 1.1L8 9.1l-2.2 2.2-1.1-1.1L6.9 8 4.7 5.8z",
  unknown: "M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1zM4.5 7.2h7v1.6h-7z",
};
export const VERDICTS = { ok: "Healthy", warning: "Needs attention", critical: "Critical", unknown: "No answer" };

export const icon = (severity) =>
  shape(
    "svg.icon",
    { viewBox: "0 0 16 16", "aria-hidden": "true" },
    shape("path", { d: ICONS[severity], "fill-rule": "evenodd" }),
  );
export const badge = (severity, text) => element(`span.badge.${severity}`, {}, icon(severity), text);
export const link = (text, view, query, attributes) =>
  element("a", { href: address(view, query), ...attributes }, text);
export const muted = (...text) => element("span.muted", {}, text);
export const note = (...text) => element("p.note", {}, text);
// The gateway's texts mark names with backticks.
export const prose = (text) =>
  text.split("`").map((part, index) => (index % 2 ? element("span.code", {}, part) : part));
export const errorText = (text) => text && element("bdi.error-text", {}, text);
export const empty = (title, ...advice) =>
  element("div.empty", {}, element("strong", {}, title), advice.length > 0 && element("p", {}, advice));

export function heading(title, { above, beside, actions, below } = {}) {
  return element(
    "div.heading",
    {},
    element(
      "div",
      {},
      above && element("p.above", {}, above),
      element("div.title", {}, element("h1", {}, title), beside),
      below && element("p.below", {}, below),
    ),
    element("div.actions", {}, actions),
  );
}

// `scope` says whose figures these are.
export function card(title, { scope, actions } = {}, ...content) {
  return element(
    "section.card",
    { "data-key": title },
    element(
      "div.card-head",
      {},
      element("h2", {}, title),
      scope && element("span.scope", {}, scope),
      element("div.actions", {}, actions),
    ),
    content,
  );
}

// A heading that starts with ">" is for numbers. A row is a key and then its cells.
export function table(headings, rows) {
  const columns = headings.map((text) => ({ label: text.replace(/^>/, ""), kind: text.startsWith(">") && "numeric" }));
  const row = ([key, ...cells]) =>
    element(
      "tr",
      { "data-key": key },
      cells.map((cell, index) =>
        element("td", { class: columns[index].kind, "data-label": columns[index].label }, element("div", {}, cell)),
      ),
    );
  return element(
    "table",
    {},
    element(
      "thead",
      {},
      element(
        "tr",
        {},
        columns.map(({ label, kind }) => element("th", { scope: "col", class: kind }, label)),
      ),
    ),
    element("tbody", {}, rows.map(row)),
  );
}

export const facts = (pairs) =>
  element(
    "dl.facts",
    {},
    pairs.filter(Boolean).map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))),
  );
export const field = (text, attributes) => element("label", {}, text, element("input", attributes));

// `options` are texts, or pairs of a value and a text.
export function choice(text, name, options, chosen) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  if (chosen && !pairs.some(([value]) => value === chosen)) pairs.push([chosen, chosen]);
  return element(
    "label",
    {},
    text,
    element(
      "select",
      { name },
      pairs.map(([value, text]) => element("option", { value, selected: value === (chosen ?? "") }, text)),
    ),
  );
}

// What is typed into a form stays through refreshes, until `key` changes.
export function form(key, fields, submit) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.currentTarget)), event.currentTarget);
  };
  return element("form.filters", { onsubmit, "data-key": `form ${key}`, "data-kept": true }, fields);
}

// A form whose fields become the query of a view.
export function filters(view, query, fields, toQuery = (given) => given) {
  const key = JSON.stringify({ ...query, from: undefined });
  const submit = (given) => go(view, toQuery(given));
  return form(key, [fields, element("button.primary", {}, "Search")], submit);
}

export function pager(view, query, next, [first, more]) {
  const links = [
    query.from && link(first, view, { ...query, from: null }, { class: "button" }),
    next !== null && link(more, view, { ...query, from: next, live: null }, { class: "button" }),
  ].filter(Boolean);
  return links.length > 0 && element("div.pager", {}, links);
}

// A row that opens. Its content is made only then, since a page has many.
export function expandable(key, summary, content) {
  const ontoggle = ({ currentTarget: row }) =>
    row.open && row.children.length === 1 && row.append(element("div.opened", {}, content()));
  return element("details.row", { "data-key": key, "data-kept": true, ontoggle }, element("summary", {}, summary));
}

// The payload of an event or of a command, which the gateway may have cut short.
export function payload({ payload, payloadBytes }, tenant) {
  return [payloadBytes > 16_384 && note(`The first 16 KiB of ${bytes(payloadBytes)}.`), jsonBlock(payload, { tenant })];
}

export const causesLink = ({ metadata, position, id }) =>
  metadata.correlationId &&
  link(
    "Causes and effects",
    "correlation",
    { id: metadata.correlationId, around: position, event: id },
    { class: "button" },
  );

export const eventFacts = (event) =>
  facts([
    ["Time", event.time],
    ["Position", number(event.position)],
    ["Event id", event.id],
    // Two ids are also stored under KurrentDB's names for them.
    ...Object.entries(event.metadata).filter(
      ([key, value]) => !key.startsWith("$") || event.metadata[key.slice(1)] !== value,
    ),
  ]);

export function eventDetails(event) {
  const history = link(
    "Open in its stream",
    "stream",
    { stream: event.stream, revision: event.revision },
    { class: "button" },
  );
  return [
    element("div.halves", {}, element("div", {}, payload(event)), eventFacts(event)),
    element("div.actions", {}, history, causesLink(event)),
  ];
}

export function eventRow(event) {
  const stream = element("span.code.muted", { title: event.stream }, `${short(event.stream)} #${event.revision}`);
  const summary = element(
    "span.event-line",
    {},
    time(event.time),
    element("strong", {}, event.type),
    stream,
    jsonLine(event.payload),
  );
  return expandable(`${event.position} ${event.id}`, summary, () => eventDetails(event));
}
