// Running sagas, one saga, and the timers that fall due next.

import { isSearching, read, readPage, segment } from "./api.js";
import { capital, count, number, relative, secondsUntil, short, time } from "./format.js";
import { jsonBlock, jsonLine } from "./json.js";
import { element } from "./page.js";
import {
  badge,
  card,
  empty,
  expandable,
  field,
  filters,
  heading,
  link,
  muted,
  note,
  pager,
  payload,
  prose,
  table,
} from "./parts.js";

// As long as a processor may wait before it counts as behind.
const OVERDUE_SECONDS = 30;

const due = (at) => [relative(at), secondsUntil(at) < -OVERDUE_SECONDS && [" ", badge("warning", "Overdue")]];
const sagaLink = (name, id, association) =>
  link(
    association ? `${association[0]} ${short(association[1])}` : id.slice(0, 8),
    "saga",
    { name, id },
    { class: "code" },
  );
const sagaNames = async () => (await read("map")).nodes.filter(({ kind }) => kind === "saga").map(({ name }) => name);

function sagaTable(name, items) {
  const row = ({ id, startedAt, associations, deadlines, state }) => {
    const [deadline, at] = deadlines.toSorted((a, b) => a[1].localeCompare(b[1]))[0] ?? [];
    return [
      id,
      [sagaLink(name, id, associations[0]), associations.length > 1 && muted(` +${associations.length - 1}`)],
      relative(startedAt),
      at ? [deadline, " ", due(at)] : muted("None"),
      element("div.clipped", {}, jsonLine(state)),
    ];
  };
  return table(["Saga", "Started", "Next deadline", "State"], items.map(row));
}

export async function sagas(query, shown) {
  const names = await sagaNames();
  if (!names.length)
    return {
      title: "Sagas",
      body: [heading("Sagas"), element("section.card", {}, empty("This program has no sagas."))],
    };
  const { value, property, from } = query;
  // A search with no type chosen looks in all of them.
  const types = query.name ? [query.name] : value ? names : names.slice(0, 1);
  const pages = await Promise.all(
    types.map((name) => readPage(`sagas/${segment(name)}`, { value, property, from }, shown?.page)),
  );
  const tabs = element(
    "div.segmented",
    {},
    names.map((name) => link(name, "sagas", { name }, { "aria-current": !value && name === types[0] && "true" })),
  );
  const list = ({ items, next, isComplete }, index) =>
    (items.length > 0 || !value) &&
    card(
      types[index],
      {
        scope: value
          ? isComplete
            ? `${number(items.length)} found`
            : `The first ${number(items.length)} found`
          : "Running, in no order",
      },
      items.length
        ? sagaTable(types[index], items)
        : empty(next === null ? "None is running." : "Searching among ended sagas…"),
    );
  const fields = element(
    "div.grow",
    {},
    field("An association's whole value, such as an order's id", { name: "value", type: "search", value }),
  );
  return {
    title: "Sagas",
    every: isSearching(pages[0]) && 1,
    page: pages[0],
    body: [
      heading("Sagas", { actions: tabs }),
      filters("sagas", query, fields, ({ value }) => ({ value: value.trim() })),
      value && pages.every(({ items }) => !items.length)
        ? element("section.card", {}, empty("No running saga has this value.", "One that has ended is not found."))
        : pages.map(list),
      !value &&
        !isSearching(pages[0]) &&
        pager("sagas", { ...query, name: types[0] }, pages[0].next, ["First page", "Next page"]),
    ],
  };
}

export async function saga({ name = "", id = "" }) {
  const above = [link("Sagas", "sagas"), " / ", link(name, "sagas", { name })];
  const one = await read(`sagas/${segment(name)}/${segment(id)}`).catch((error) => {
    if (error.status !== 404) throw error;
    return { error };
  });
  if (one.error)
    return {
      title: name,
      body: [
        heading(name, { above }),
        element("section.card", {}, empty("This saga is not running.", prose(`${capital(one.error.message)}.`))),
      ],
    };
  const { state, associations, deadlines, unsent, unsentCount, startedAt, hasEnded, sequence } = one;
  const command = (effect, index) =>
    expandable(
      `${index} ${effect.decidedAt} ${effect.name}`,
      element(
        "span.event-line",
        {},
        time(effect.decidedAt),
        element("strong", {}, effect.name),
        muted(effect.kind, effect.due && [", due ", time(effect.due)]),
        jsonLine(effect.payload),
      ),
      () => payload(effect),
    );
  const association = ([property, value], index) => [
    index,
    property,
    [element("bdi.code", {}, value), " ", link("events", "events", { search: value })],
  ];
  return {
    title: name,
    every: 2000,
    body: [
      heading(associations[0]?.join(" ") ?? name, {
        above,
        beside: hasEnded ? badge("notice", "Ended, and still sending") : badge("ok", "Running"),
        below: ["Started ", relative(startedAt), ", at ", time(startedAt), "."],
        actions: link("Its dead letters", "letters", { name, sequence }, { class: "button" }),
      }),
      element(
        "div.halves",
        {},
        card("State", {}, element("div.padded", {}, jsonBlock(state))),
        element(
          "div.stack",
          {},
          card(
            "Deadlines",
            {},
            deadlines.length
              ? table(
                  ["Name", "Due", "At"],
                  deadlines.map(([name, at], index) => [index, name, due(at), time(at)]),
                )
              : empty("None is set."),
          ),
          card(
            "Associations",
            {},
            associations.length
              ? table(["Property", "Value"], associations.slice(0, 200).map(association))
              : empty("It has none left."),
            associations.length > 200 && note(`The first 200 of ${number(associations.length)}.`),
          ),
        ),
      ),
      card(
        "Unsent commands",
        { scope: unsentCount > 0 && `${count(unsentCount, "message")}; the saga takes no step until they are sent` },
        unsent.length
          ? element("div.rows", {}, unsent.map(command))
          : empty("Everything that it has sent is delivered."),
      ),
    ],
  };
}

export async function timers() {
  const { items, isComplete } = await read("timers");
  const row = ({ processor, name, due: at, saga }, index) => [
    index,
    due(at),
    time(at),
    element("strong", {}, name),
    link(processor, "processor", { name: processor }),
    saga ? sagaLink(processor, saga.id, saga.association) : muted("–"),
  ];
  return {
    title: "Timers",
    every: 5000,
    body: [
      heading("Timers", { below: "The next 100 deadlines and scheduled messages to fall due." }),
      element(
        "section.card",
        {},
        items.length ? table(["Due", "At", "Name", "Owner", "Saga"], items.map(row)) : empty("No timer is waiting."),
      ),
      !isComplete && note("Later timers may be missing, since the search gave up among those of ended sagas."),
    ],
  };
}
