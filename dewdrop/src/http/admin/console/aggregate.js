// One stream: its events as a timeline, and its aggregate's state after the chosen one.

import { address, read, refresh, route } from "./api.js";
import { capital, count, number, short, time } from "./format.js";
import { jsonBlock, jsonLine, REVEALED_TIME } from "./json.js";
import { element } from "./page.js";
import {
  badge,
  card,
  causesLink,
  empty,
  errorText,
  eventFacts,
  heading,
  link,
  muted,
  note,
  prose,
  table,
} from "./parts.js";

const PAGE_EVENTS = 25;
const STATE = { isState: true };
// The stream whose personal values are shown. It is not in the address, so a link never reveals any.
let revealed = null;
let sliding, hiding;
const streamKey = () => `${route().tenant} ${route().query.stream}`;
addEventListener("hashchange", () => (route().view !== "stream" || revealed !== streamKey()) && (revealed = null));

const pathText = (path) =>
  path.map((step, index) => (typeof step === "number" ? `[${step}]` : `${index ? "." : ""}${short(step)}`)).join("") ||
  "the state";

function changeLine({ path, before, after }) {
  const name = element("bdi.path", {}, pathText(path));
  if (before === null && after === null) return element("li", {}, name, "reordered");
  if (before === null) return element("li", {}, name, element("ins", {}, "added"));
  if (after === null) return element("li", {}, name, element("del.word", {}, "removed"));
  return element(
    "li",
    {},
    name,
    element("del", {}, jsonLine(before, STATE)),
    "→",
    element("ins", {}, jsonLine(after, STATE)),
  );
}

function timeline(items, stream, chosen) {
  const entry = ({ revision, type, time: at, payload, changes }) =>
    element(
      "li",
      { "data-key": revision },
      element(
        "a",
        {
          href: address("stream", { stream, revision, from: items[0].revision }),
          "aria-current": revision === chosen && "true",
        },
        element("span.entry-head", {}, element("span.revision", {}, revision), element("strong", {}, type), time(at)),
        changes?.count
          ? element(
              "ul.changes",
              {},
              changes.items.map(changeLine),
              changes.count > changes.items.length &&
                element("li.muted", {}, `and ${number(changes.count - changes.items.length)} more`),
            )
          : changes
            ? muted("No change to the state")
            : jsonLine(payload),
      ),
    );
  return element("ol.timeline", { "data-key": "timeline" }, items.map(entry));
}

// Scrolls the timeline alone, so that the slider stays where it is.
function showChosen() {
  const [list, entry] = [".timeline", ".timeline [aria-current]"].map((selector) => document.querySelector(selector));
  const [outer, inner] = [list, entry].map((node) => node?.getBoundingClientRect());
  if (inner && (inner.top < outer.top || inner.bottom > outer.bottom))
    list.scrollTop += inner.top - outer.top - outer.height / 3;
}

function slider(stream, chosen, last, from) {
  const open = (revision) => location.replace(address("stream", { stream, revision, from }));
  const oninput = ({ target }) => {
    clearTimeout(sliding);
    sliding = setTimeout(() => route().query.stream === stream && open(target.value), 60);
  };
  const step = (text, label, revision) =>
    element(
      "button",
      {
        "aria-label": label,
        "aria-disabled": String(revision < 0 || revision > last),
        onclick: () => revision >= 0 && revision <= last && open(revision),
      },
      text,
    );
  return element(
    "div.slider.card",
    {},
    step("←", "Earlier event", chosen - 1),
    element("input", { type: "range", min: 0, max: last, value: chosen, oninput, "aria-label": "Revision" }),
    step("→", "Later event", chosen + 1),
    element("span", {}, "Revision ", element("strong", {}, number(chosen)), ` of ${number(last)}`),
  );
}

function stateCards({ state, changes, isDeleted, error }, { revision, type }) {
  if (error) return card("State", {}, empty("The state cannot be shown.", prose(`${capital(error.message)}.`)));
  const value = (json, tag) => (json === null ? muted("–") : element(tag, {}, jsonBlock(json, STATE)));
  const row = ({ path, before, after }, index) => [
    index,
    element("bdi.path", {}, pathText(path)),
    value(before, "del"),
    before === null && after === null ? "In another order" : value(after, "ins"),
  ];
  const changed = new Set(changes.items.filter(({ after }) => after !== null).map(({ path }) => JSON.stringify(path)));
  return [
    card(
      `What ${type} changed`,
      {
        scope: changes.count > changes.items.length && `The first ${changes.items.length} of ${number(changes.count)}`,
      },
      changes.count
        ? table(["Field", "Before", "After"], changes.items.map(row))
        : element("p.padded.muted", {}, "Nothing in the state."),
    ),
    card(
      "State",
      {
        scope: `After revision ${revision}, as this program builds it`,
        actions: isDeleted && badge("warning", "Deleted"),
      },
      element("div.padded", {}, jsonBlock(state, { ...STATE, changed })),
    ),
  ];
}

function eventCard(event, isRevealed) {
  const tag = ([name, text]) =>
    link(`${name}: ${short(text)}`, "events", { tag: `${name}:${text}` }, { class: "chip" });
  return card(
    "Event",
    { scope: event.type, actions: causesLink(event) },
    element(
      "div.padded",
      {},
      errorText(event.error),
      !event.isKnown && note("This program has no event of this type."),
      jsonBlock(event.json ?? event.payload, { isRevealed }),
      event.tags.length > 0 && element("p.tags", {}, muted("Tags"), event.tags.map(tag)),
      element("details", {}, element("summary", {}, "Ids and metadata"), eventFacts(event)),
    ),
  );
}

export async function stream(query) {
  const { stream = "" } = query;
  const reveal = revealed === streamKey() || null;
  const asked = query.revision === undefined ? null : Number(query.revision);
  // The timeline stays put while the chosen event is in it, and otherwise gets that in its middle.
  const isInSight =
    query.from !== undefined && (asked === null || (asked <= query.from && asked > query.from - PAGE_EVENTS));
  const from = isInSight ? query.from : asked === null ? null : asked + Math.floor(PAGE_EVENTS / 2);
  const load = (revision) =>
    Promise.all([
      read("event", { stream, revision }),
      read("state", { stream, revision, reveal }).catch((error) => ({ error })),
    ]);
  const [history, early] = await Promise.all([
    read("history", { stream, from, reveal }),
    asked !== null && load(asked),
  ]);
  const above = [link("Aggregates", "streams"), ` / ${history.aggregate ?? "Stream"}`];
  if (!history.items.length)
    return {
      title: short(stream),
      body: [
        heading(stream, { above }),
        element("section.card", {}, empty("This stream has no events.", "Check its name and its tenant.")),
      ],
    };

  const [top, last] = [history.items[0].revision, history.lastRevision];
  const chosen = asked ?? top;
  const [event, state] = early || (await load(chosen));
  const toggle = () => {
    revealed = reveal ? null : streamKey();
    clearTimeout(hiding);
    if (revealed) hiding = setTimeout(() => revealed && ((revealed = null), refresh()), REVEALED_TIME);
    refresh();
  };
  const isFollowing = asked === null && from === null && !reveal;
  const page = (text, from) => link(text, "stream", { stream, from }, { class: "button" });
  return {
    title: short(stream),
    every: isFollowing && 3000,
    onShown: showChosen,
    body: [
      heading(stream, {
        above,
        below: `${count(last + 1, "event")}. ${isFollowing ? "Following the latest." : ""}`,
        actions: [
          (reveal || state.hasPersonalValues || state.error?.status === 403) &&
            element(
              "button",
              { onclick: toggle, "data-key": "reveal" },
              reveal ? "Hide personal values" : "Reveal personal values",
            ),
          (asked !== null || from !== null) && page("Latest", null),
        ],
      }),
      last > 0 && slider(stream, chosen, last, top),
      element(
        "div.history",
        {},
        card(
          "History",
          { scope: "Newest first" },
          top < last && element("div.pager", { "data-key": "newer" }, page("Newer", Math.min(last, top + PAGE_EVENTS))),
          timeline(history.items, stream, chosen),
          history.next !== null && element("div.pager", { "data-key": "older" }, page("Older", history.next)),
        ),
        element("div.chosen", {}, history.aggregate && stateCards(state, event), eventCard(event, reveal)),
      ),
    ],
  };
}
