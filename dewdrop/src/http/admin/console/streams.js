// The way to one aggregate: by its id, or among the streams that were written last.

import { isSearching, read, readPage } from "./api.js";
import { number, time } from "./format.js";
import { element } from "./page.js";
import { card, choice, empty, field, filters, heading, link, pager, table } from "./parts.js";

// A search reads the log back from its end, so a whole id is first tried as a stream's name.
async function exactMatches({ search, category, from }, categories) {
  if (!search || from) return [];
  const texts = [...new Set([search, search.trim()])];
  const names = texts.flatMap((text) => [
    text,
    ...(category ? [category] : categories).slice(0, 50).map((name) => `${name}-${text}`),
  ]);
  const last = async (stream) => (await read("events", { stream })).items[0];
  return (await Promise.all(names.filter((name) => name.includes("-")).map(last))).filter(Boolean);
}

export async function streams(query, shown) {
  const { categories } = shown ?? (await read("program"));
  const exact = shown && isSearching(shown.page) ? [] : await exactMatches(query, categories);
  const page = exact.length
    ? { items: exact, next: null }
    : await readPage("streams", { ...query, search: query.search?.trim() }, shown?.page);
  const { items, next } = page;
  const row = ({ stream, revision, type, time: at }) => [
    stream,
    link(stream, "stream", { stream }, { class: "code" }),
    number(revision + 1),
    type,
    time(at),
  ];
  const fields = [
    choice("Aggregate", "category", [["", "Any"], ...categories], query.category),
    element(
      "div.grow",
      {},
      field("Id, or part of a stream's name", { name: "search", type: "search", value: query.search }),
    ),
  ];
  const nothing =
    next !== null
      ? empty("Searching…", `No match so far, back to position ${number(next)}. A whole id is found at once.`)
      : query.search || query.category
        ? empty("No stream matches.")
        : empty("There are no streams yet.", "An aggregate gets one with its first event.");
  return {
    title: "Aggregates",
    every: isSearching(page) && 1,
    page,
    categories,
    body: [
      heading("Aggregates", { below: "Open one to see its history, and its state after any event." }),
      filters("streams", query, fields),
      card(
        exact.length ? "With this id" : "Written last",
        {},
        items.length ? table(["Stream", ">Events", "Last event", "Written"], items.map(row)) : nothing,
      ),
      !isSearching(page) &&
        pager("streams", query, next, ["Newest", items.length < 50 ? "Search further back" : "Older"]),
    ],
  };
}
