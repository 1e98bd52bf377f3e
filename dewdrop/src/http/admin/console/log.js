// The log, newest first: filtered, or followed live.

import { isSearching, read, readPage } from "./api.js";
import { localText, number } from "./format.js";
import { element } from "./page.js";
import { badge, choice, empty, eventRow, field, filters, heading, link, note, pager } from "./parts.js";

const TAIL_EVENTS = 100;

function filterForm(query, names) {
  const [, tagName, tagText] = query.tag?.match(/^([^:]*):(.*)$/s) ?? [];
  const moment = (text, name) =>
    field(text, { name, type: "datetime-local", step: 1, value: query[name] && localText(query[name]) });
  const fields = [
    choice("Type", "type", [["", "Any"], ...names.types], query.type),
    field("Stream or aggregate", {
      name: "stream",
      value: query.stream ?? query.category,
      list: "categories",
      autocomplete: "off",
    }),
    element(
      "datalist",
      { id: "categories" },
      names.categories.map((value) => element("option", { value })),
    ),
    (names.tags.length > 0 || tagName) &&
      element(
        "div.pair",
        {},
        choice("Tag", "tagName", names.tags, tagName),
        field("is", { name: "tagText", value: tagText }),
      ),
    moment("From", "since"),
    moment("Until", "until"),
    field("Containing", { name: "search", type: "search", value: query.search }),
  ];
  return filters("events", query, fields, ({ type, stream, tagName, tagText, since, until, search }) => ({
    type,
    search,
    [stream.includes("-") ? "stream" : "category"]: stream.trim(),
    tag: tagText && `${tagName}:${tagText}`,
    live: until ? null : query.live,
    since: since && new Date(since).toISOString(),
    until: until && new Date(until).toISOString().replace(".000Z", ".999999Z"),
  }));
}

// Adds what has been stored since the last look. If that is more than a page, the tail starts afresh.
async function follow(old, wanted) {
  const page = await read("events", { ...wanted, after: old.start });
  if (page.next !== null) return page;
  const items = [...page.items, ...old.items];
  return { start: page.start, items: items.slice(0, TAIL_EVENTS), next: items[TAIL_EVENTS]?.position ?? old.next };
}

// `shown` is what the last call gave, if this one only refreshes it.
export async function events(query, shown) {
  const { live, ...wanted } = query;
  // New rows would push an open one, or the focus, out of sight.
  const isPaused = shown && document.querySelector("details.row[open], details.row :focus-visible");
  const load = () =>
    !shown || isSearching(shown.page)
      ? readPage("events", wanted, shown?.page)
      : isPaused
        ? shown.page
        : follow(shown.page, wanted);
  const [page, names] = await Promise.all([load(), shown?.names ?? read("program")]);
  const isFiltered = Object.keys(wanted).some((name) => name !== "from");
  const toggle = link(
    live ? "Stop following" : "Follow live",
    "events",
    { ...query, from: null, live: live ? null : 1 },
    { class: "button" },
  );
  const nothing =
    page.next !== null
      ? empty("Searching…", `No match so far, back to position ${number(page.next)}.`)
      : isFiltered
        ? empty("No event matches.", link("Clear the filters", "events"))
        : empty("The log is empty.", "Events appear here once a command has stored some.");
  const isUnfinished = page.next !== null && page.items.length < 50;
  return {
    title: "Events",
    every: isSearching(page) ? 1 : live && 1000,
    page,
    names,
    body: [
      heading("Events", {
        beside: live && (isPaused ? badge("unknown", "Paused while a row is in use") : badge("ok", "Live")),
        actions: [
          isFiltered && link("Clear the filters", "events", { live }, { class: "button" }),
          !query.until && toggle,
        ],
      }),
      filterForm(query, names),
      element("section.card.rows", {}, page.items.length ? page.items.map(eventRow) : nothing),
      isUnfinished && page.items.length > 0 && note(`The search has got back to position ${number(page.next)}.`),
      !isSearching(page) &&
        pager("events", query, page.next, ["Newest", isUnfinished ? "Search further back" : "Older"]),
    ],
  };
}
