// The views of the log, and the map.

import { address, admin, element, field, form, link, onward, segment, table } from "./page.js";

export function details(event) {
  const cut = event.payloadBytes > 16384 ? `The first 16 KiB of ${event.payloadBytes} bytes:` : null;
  const id = event.metadata.correlationId;
  return element("details", {}, element("summary", {}, event.type), cut,
    element("pre", {}, event.payload),
    element("pre", {}, JSON.stringify(event.metadata, null, 2)),
    id ? link("Causes and effects", "correlation", { id, around: event.position }) : null);
}

const streamLink = (stream) => link(stream, "events", { stream });

function searching(view, query) {
  const fields = [field("Search", { name: "search", type: "search", value: query.search ?? "" })];
  if (view === "events") fields.push(field("Follow live", { name: "live", type: "checkbox", checked: !!query.live }));
  return form(fields, "Show", (given) => (location.hash = address(view, { stream: query.stream ?? "", ...given })));
}

export async function events(query) {
  const { items, next } = await admin("GET", "events", query);
  const rows = items.map((event) => [event.position, event.time, streamLink(event.stream), event.revision, details(event)]);
  return [query.stream || "Events", searching("events", query), table(["Position", "Time", "Stream", "Revision", "Event"], rows),
    onward("Older", "events", { ...query, live: "" }, next)];
}

export async function streams(query) {
  const { items, next } = await admin("GET", "streams", query);
  const rows = items.map(({ stream, revision, time }) => [streamLink(stream), revision, time]);
  return ["Streams", searching("streams", query), table(["Stream", "Revision", "Written"], rows), onward("Older", "streams", query, next)];
}

export async function correlation({ id, around = "" }) {
  const { items, isComplete } = await admin("GET", `correlations/${segment(id)}`, { around });
  const effects = (cause) => element("ul", {}, items.filter((event) => event.cause === cause)
    .map((event) => element("li", {}, streamLink(event.stream), details(event), effects(event.id))));
  return [`Correlation ${id}`, effects(null), isComplete ? null : element("p", {}, "Only the log near this event was searched.")];
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}

export async function map() {
  const [{ nodes, links }, mermaid] = await Promise.all([admin("GET", "map"), admin("GET", "map.mmd")]);
  const [width, height, gap, counts] = [230, 26, 90, [0, 0, 0, 0]];
  for (const node of nodes) {
    const column = { command: 0, aggregate: 1, event: 2 }[node.kind] ?? 3;
    Object.assign(node, { column, x: 2 + column * (width + gap), y: 30 + counts[column]++ * (height + 12) });
  }
  const lines = links.map(([from, to]) => {
    const [a, b] = [nodes[from], nodes[to]];
    const side = a.x < b.x ? 1 : -1;
    const [x1, x2, y1, y2] = [a.x + (side > 0) * width, b.x + (side < 0) * width, a.y + height / 2, b.y + height / 2];
    const d = `M${x1} ${y1} C${x1 + side * 45} ${y1} ${x2 - side * 45} ${y2} ${x2} ${y2}`;
    return shape("path", { d, "stroke-dasharray": side > 0 ? "none" : "4 4" });
  });
  const boxes = nodes.map(({ kind, name, column, x, y }) => shape("g", {}, shape("rect", { x, y, width, height, rx: 5 }),
    shape("text", { x: x + 8, y: y + 17 }, column === 3 ? `${name} (${kind})` : name)));
  const headings = ["Commands", "Aggregates", "Events", "Reactions"].map((text, column) => shape("text", { x: 2 + column * (width + gap), y: 16 }, text));
  const viewBox = `0 0 ${4 * width + 3 * gap + 4} ${40 + Math.max(...counts) * (height + 12)}`;
  return ["Map", shape("svg", { viewBox, role: "img", "aria-label": "The map; the Mermaid text says the same" }, ...headings, ...lines, ...boxes),
    element("details", {}, element("summary", {}, "Mermaid text"), element("pre", {}, mermaid))];
}
