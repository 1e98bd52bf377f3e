// Every tenant, with its verdict.

import { action, perform } from "./actions.js";
import { loadTenants, request, segment } from "./api.js";
import { count } from "./format.js";
import { element } from "./page.js";
import { badge, card, empty, field, form, heading, link, muted, note, pager, table, VERDICTS } from "./parts.js";

export async function tenants(query) {
  const [{ items, next, total, canChange }] = await Promise.all([
    request("GET", "admin/verdicts", { query }),
    loadTenants(),
  ]);
  const change = (method, name) => request(method, `admin/tenants/${segment(name)}`);
  const row = ({ name, isIdle, canDelete, verdict, findings }) => [
    name,
    link(name, "overview", { tenant: name }, { class: "name" }),
    badge(verdict, VERDICTS[verdict]),
    findings.length
      ? [findings[0].text, findings.length > 1 && muted(`, and ${findings.length - 1} more`)]
      : muted("–"),
    isIdle ? muted("Idle") : "Active",
    ...(canChange
      ? [
          canDelete &&
            action("Delete", name, () => change("DELETE", name).then(() => `${name} is deleted.`), {
              title: `Delete ${name}?`,
              tenant: name,
              isDestructive: true,
              text: "Every node refuses its calls from now on. Its data is kept.",
            }),
        ]
      : []),
  ];
  const worstFirst = ["critical", "warning", "ok"].flatMap((verdict) => items.filter((one) => one.verdict === verdict));
  const create = ({ name }, filled) =>
    perform(`Create ${name}`, async () => {
      await change("PUT", name);
      filled.reset();
      return `${name} is created.`;
    });
  return {
    title: "Tenants",
    body: [
      heading("Tenants", { below: `${count(total, "tenant")}. Each page has those with problems first.` }),
      element(
        "section.card",
        {},
        items.length
          ? table(
              ["Name", "Verdict", "Finding", "On this node", ...(canChange ? ["Actions"] : [])],
              worstFirst.map(row),
            )
          : empty("There is none yet."),
      ),
      pager("tenants", query, next, ["First page", "Next page"]),
      canChange
        ? card(
            "Create one",
            {},
            element(
              "div.padded",
              {},
              form(
                "create",
                [field("Name", { name: "name", required: true }), element("button.primary", {}, "Create")],
                create,
              ),
            ),
          )
        : note("This application was started without tenants, so none can be created or deleted."),
    ],
  };
}
