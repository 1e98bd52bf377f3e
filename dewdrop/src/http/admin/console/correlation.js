// The events of one correlation, each under its cause.

import { read, segment } from "./api.js";
import { count, number, span } from "./format.js";
import { element } from "./page.js";
import { empty, eventRow, heading, link, note } from "./parts.js";

const [USUAL_REACH, LONGEST_REACH, MOST_EVENTS] = [20_000, 2_000_000, 500];

export async function correlation(query) {
  const { id = "", around, reach = USUAL_REACH } = query;
  const { items, isComplete } = await read(`correlations/${segment(id)}`, { around, reach });
  const effects = Map.groupBy(items, (event) => event.cause);
  const branch = (cause, depth) => {
    const entry = (event) => element("li", { class: event.id === query.event && "origin" },
      cause && element("span.delay", {}, `${span(Math.max(0, Date.parse(event.time) - Date.parse(cause.time)) / 1000)} later`), eventRow(event), branch(event, depth + 1));
    // Two events with one id would otherwise be each other's effects.
    const own = effects.get(cause?.id ?? null);
    effects.delete(cause?.id ?? null);
    return own && element("ul", { class: depth > 8 && "flat" }, own.map(entry));
  };
  const streams = new Set(items.map((event) => event.stream)).size;
  const canReach = reach < LONGEST_REACH && items.length < MOST_EVENTS;
  return {
    title: "Causes and effects",
    body: [heading("Causes and effects", { above: [link("Events", "events"), " / Correlation ", element("span.code", {}, id)],
      below: items.length > 0 && `${count(items.length, "event")} in ${count(streams, "stream")}, over ${span(Math.max(0, Date.parse(items.at(-1).time) - Date.parse(items[0].time)) / 1000)}.` }),
    element("section.card.causes", {}, items.length ? branch(null, 0) : empty("No event of this correlation was found.")),
    !isComplete && note(`There may be more: the search covered up to ${number(Number(reach))} events on each side, and shows up to ${MOST_EVENTS} of each. `,
      canReach && link("Search ten times as far", "correlation", { ...query, reach: Math.min(LONGEST_REACH, reach * 10) }))],
  };
}
