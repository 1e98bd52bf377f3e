// Buttons that change something. Each may ask first, and says what came of it.

import { refresh, route, session } from "./api.js";
import { element } from "./page.js";
import { icon } from "./parts.js";

const SUCCESS_SHOWN = 15_000;
// The actions under way, so that a second press does not start one again.
const running = new Set();

// Gives the values of the dialog's fields, or null if it is cancelled.
export function ask({ title, text, fields, confirm, isDestructive, tenant = route().tenant }) {
  return new Promise((resolve) => {
    let given = null;
    const onsubmit = (event) => {
      event.preventDefault();
      given = Object.fromEntries(new FormData(event.currentTarget));
      dialog.close();
    };
    const cancel = () => dialog.close();
    const onclose = () => {
      removeEventListener("hashchange", cancel);
      dialog.remove();
      resolve(given);
    };
    const dialog = element(
      "dialog",
      { onclose, "aria-labelledby": "question" },
      element(
        "form",
        { onsubmit },
        session.tenants.length > 1 && element("p.above", {}, `Tenant ${tenant}`),
        element("h2", { id: "question" }, title),
        element("p", {}, text),
        fields?.(),
        element(
          "div.actions",
          {},
          element("button", { type: "button", onclick: cancel, autofocus: true }, "Cancel"),
          element("button", { class: isDestructive ? "danger" : "primary" }, confirm),
        ),
      ),
    );
    // Going back may change the tenant, for which the question was not asked.
    addEventListener("hashchange", cancel);
    document.body.append(dialog);
    dialog.showModal();
  });
}

// `run` gives the text of its result, or `[severity, text]`.
export async function perform(label, run) {
  const key = `${route().tenant} ${label}`;
  if (running.has(key)) return;
  running.add(key);
  const result = element("div.result");
  const show = (severity, text) => {
    result.className = `result ${severity}`;
    result.replaceChildren(
      icon(severity),
      element("span", {}, text),
      element("button.plain", { onclick: () => result.remove(), "aria-label": "Dismiss" }, "×"),
    );
  };
  document.getElementById("results").append(result);
  show("notice", `${label}: under way…`);
  try {
    const outcome = await run();
    const [severity, text] = Array.isArray(outcome) ? outcome : ["ok", outcome];
    show(severity, text);
    if (severity === "ok") setTimeout(() => result.remove(), SUCCESS_SHOWN);
  } catch (error) {
    show("critical", `${label} failed: ${error.message}`);
  }
  // It may have been dismissed while it was under way.
  document.getElementById("results").append(result);
  running.delete(key);
  refresh();
}

// With a `question`, `run` is called only once that is confirmed, and gets its fields' values.
export function action(text, subject, run, question) {
  const label = `${text} ${subject}`;
  const onclick = async (event) => {
    event.preventDefault();
    const given = question ? await ask({ confirm: text, ...question }) : {};
    if (given) await perform(label, () => run(given));
  };
  return element("button", { onclick, "aria-label": label, "data-key": label }, question ? `${text}…` : text);
}
