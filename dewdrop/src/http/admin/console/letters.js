// A processor's dead letters: their causes first, then each one.

import { action } from "./actions.js";
import { admin, loadOverview, read, segment } from "./api.js";
import { count, number, relative, short, time } from "./format.js";
import { jsonLine } from "./json.js";
import { element } from "./page.js";
import {
  badge,
  card,
  empty,
  errorText,
  eventDetails,
  expandable,
  facts,
  heading,
  link,
  muted,
  note,
  pager,
  payload,
  table,
} from "./parts.js";

const SAGA_DISCARD =
  "The event is not tried again. If the saga has already taken its step, that step stands, and a command that it could not send becomes a letter of its own.";

function outcome({ handled, parked }) {
  if (!parked) return `${count(handled, "letter")} handled.`;
  return ["warning", `${count(handled, "letter")} handled, and ${number(parked)} parked again.`];
}

function row(letter, processor, path) {
  const { id, name, error, attempts, sequence, parkedAt, retryAt, event, effects, context } = letter;
  const subject = `${name} ${short(id)}`;
  const summary = element(
    "span.letter-line",
    {},
    time(parkedAt),
    element("strong", {}, name),
    jsonLine(event?.payload ?? effects[0]?.payload ?? ""),
    attempts ? muted(count(attempts, "attempt")) : muted("waits its turn"),
  );
  const details = () => [
    errorText(error),
    facts([
      [
        "Sequence",
        [
          link(sequence, "letters", { name: processor.name, sequence }),
          processor.kind === "saga" && [" · ", link("its saga", "saga", { name: processor.name, id: sequence })],
        ],
      ],
      retryAt && ["Retried by itself", relative(retryAt)],
      context && ["From the log of", context],
    ]),
    // The links of an event would lead into this tenant's log.
    event && (context ? payload(event, context) : eventDetails(event)),
    effects.map((effect) => [element("h3", {}, `${effect.name} (${effect.kind})`), payload(effect)]),
  ];
  const discard = () => admin("DELETE", `${path}/${id}`).then(() => `${subject} is discarded.`);
  return element(
    "div.letter",
    { "data-key": id },
    expandable(`${attempts} ${error}`, summary, details),
    element(
      "div.actions",
      {},
      processor.canRetry && action("Retry", subject, () => admin("POST", `${path}/${id}/retry`).then(outcome)),
      action("Discard", subject, discard, {
        title: `Discard this ${name}?`,
        isDestructive: true,
        text: `${processor.kind === "saga" && event ? SAGA_DISCARD : `${processor.name} will never handle it.`} This cannot be undone. Letters that wait behind it then run.`,
      }),
    ),
  );
}

export async function letters(query) {
  const { name = "", cause, sequence, from } = query;
  const path = `dead-letters/${segment(name)}`;
  const [page, overview] = await Promise.all([read(path, { cause, sequence, from }), loadOverview()]);
  const processor = overview.processors.find((one) => one.name === name) ?? { name };
  const retry = (text, subject, amount, chosen) =>
    processor.canRetry &&
    action(
      text,
      subject,
      () => admin("POST", `${path}/retry`, chosen).then(outcome),
      amount > 1 && {
        title: `Retry ${count(amount, "letter")}?`,
        confirm: "Retry",
        text: "Remove the cause first. A letter that fails is parked again.",
      },
    );
  const causeRow = ({ id, count: amount, error }) => [
    id,
    errorText(error),
    number(amount),
    element(
      "div.actions",
      {},
      id === cause ? badge("notice", "Shown below") : link("Show", "letters", { name, cause: id }, { class: "button" }),
      retry("Retry these", `letters of cause ${id.slice(0, 6)}`, amount, { cause: id }),
    ),
  ];
  const first = Number(from ?? 0);
  const scope =
    page.items.length > 0 &&
    `${number(first + 1)} to ${number(first + page.items.length)} of ${number(page.count)}, oldest event first`;
  const above = [link("Processors and views", "processors"), " / ", link(name, "processor", { name })];
  return {
    title: `Dead letters of ${name}`,
    every: 5000,
    body: [
      heading(page.total ? count(page.total, "dead letter") : "Dead letters", {
        above,
        actions: page.total > 0 && retry("Retry all", `letters of ${name}`, page.total, {}),
      }),
      page.total === 0
        ? element(
            "section.card",
            {},
            empty("Nothing is parked.", `${name} puts work here once it has used up its retries.`),
          )
        : [
            !processor.canRetry &&
              note(
                "Letters can be retried only while a node runs the processor. ",
                link("See why none does", "processor", { name }),
                ".",
              ),
            card(
              "Causes",
              { scope: "The commonest, each with one of its errors" },
              table(["Error", ">Letters", "Actions"], page.causes.map(causeRow)),
            ),
            card(
              "Letters",
              { scope, actions: (cause || sequence) && link("Show all", "letters", { name }, { class: "button" }) },
              page.items.length
                ? element(
                    "div.rows",
                    {},
                    page.items.map((letter) => row(letter, processor, path)),
                  )
                : empty("No letter is left here."),
            ),
            pager("letters", query, page.next, ["First page", "Next page"]),
          ],
    ],
  };
}
