// The events of one correlation, each under its cause.

import { read, segment } from "./api.js";
import { count, number, span } from "./format.js";
import { element } from "./page.js";
import { empty, eventRow, heading, link, note } from "./parts.js";

const [USUAL_REACH, LONGEST_REACH, MOST_EVENTS] = [20_000, 2_000_000, 500];

const between = (earlier, later) => span(Math.max(0, Date.parse(later.time) - Date.parse(earlier.time)) / 1000);

export async function correlation(query) {
  const { id = "", around, reach = USUAL_REACH } = query;
  const { items, isComplete } = await read(`correlations/${segment(id)}`, { around, reach });
  const effects = Map.groupBy(items, (event) => event.cause);
  const branch = (cause, depth) => {
    const delay = (event) =>
      cause
        ? `${between(cause, event)} later`
        : event.metadata.commitId !== items[0].metadata.commitId &&
          `${between(items[0], event)} after the first event, through a deadline or another message that is not shown`;
    const entry = (event) =>
      element(
        "li",
        { class: event.id === query.event && "origin" },
        delay(event) && element("span.delay", {}, delay(event)),
        eventRow(event),
        branch(event, depth + 1),
      );
    // Two events with one id would otherwise be each other's effects.
    const own = effects.get(cause?.id ?? null);
    effects.delete(cause?.id ?? null);
    return own && element("ul", { class: depth > 8 && "flat" }, own.map(entry));
  };
  const streams = new Set(items.map((event) => event.stream)).size;
  const canReach = reach < LONGEST_REACH && items.length < MOST_EVENTS;
  return {
    title: "Causes and effects",
    body: [
      heading("Causes and effects", {
        above: [link("Events", "events"), " / Correlation ", element("span.code", {}, id)],
        below:
          items.length > 0 &&
          `${count(items.length, "event")} in ${count(streams, "stream")}, over ${between(items[0], items.at(-1))}.`,
      }),
      element(
        "section.card.causes",
        {},
        items.length ? branch(null, 0) : empty("No event of this correlation was found."),
      ),
      !isComplete &&
        note(
          `There may be more: the search covered up to ${number(Number(reach))} events on each side, and shows up to ${MOST_EVENTS} of each. `,
          canReach &&
            link("Search ten times as far", "correlation", { ...query, reach: Math.min(LONGEST_REACH, reach * 10) }),
        ),
    ],
  };
}
