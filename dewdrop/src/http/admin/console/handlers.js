// The handlers that other services have registered.

import { action, perform } from "./actions.js";
import { read, request, route, segment } from "./api.js";
import { element } from "./page.js";
import { card, choice, empty, field, form, heading, muted, note, prose, table } from "./parts.js";

const KINDS = ["commands", "queries", "events"];

export async function handlers() {
  const path = `v1/contexts/${segment(route().tenant)}/handlers`;
  const [{ allowsEndpoints }, ...lists] = await Promise.all([
    read("program"),
    ...KINDS.map((kind) => request("GET", `${path}/${kind}`)),
  ]);
  const row = (kind, { id, names, endpoint }) => [
    id,
    kind,
    names.length ? names.join(", ") : muted("All"),
    element("span.code", {}, endpoint),
    action(
      "Remove",
      endpoint,
      () => request("DELETE", `${path}/${kind}/${segment(id)}`).then(() => `The handler at ${endpoint} is removed.`),
      {
        title: "Remove this handler?",
        isDestructive: true,
        text: `${endpoint} gets no more ${kind}.${kind === "events" ? " Its checkpoint and its dead letters are deleted." : ""}`,
      },
    ),
  ];
  const rows = lists.flatMap(({ items }, index) => items.map((handler) => row(KINDS[index], handler)));
  const fields = [
    choice("Kind", "kind", KINDS),
    field("Names, with commas", { name: "names" }),
    element("div.grow", {}, field("Endpoint", { name: "endpoint", type: "url", required: true })),
    choice("Form", "endpointType", ["http-raw", "http-message"]),
    element("button.primary", {}, "Register"),
  ];
  const register = ({ kind, names, ...rest }, filled) =>
    perform(`Register ${rest.endpoint}`, async () => {
      await request("POST", `${path}/${kind}`, {
        body: {
          ...rest,
          names: names
            .split(",")
            .map((name) => name.trim())
            .filter(Boolean),
        },
      });
      filled.reset();
      return `The handler at ${rest.endpoint} is registered.`;
    });
  return {
    title: "Remote handlers",
    body: [
      heading("Remote handlers", {
        below: "Services in any language that take commands, queries or events over HTTP.",
      }),
      element(
        "section.card",
        {},
        rows.length ? table(["Kind", "Names", "Endpoint", "Actions"], rows) : empty("None is registered."),
      ),
      allowsEndpoints
        ? card(
            "Register one",
            { scope: "At an endpoint that the program allows" },
            element("div.padded", {}, form("register", fields, register)),
          )
        : note(prose("None can be registered until the program calls `Gateway::allow_endpoint`.")),
    ],
  };
}
