// The first page: whether anything is wrong, and where to look next.

import { loadOverview, request, route, session } from "./api.js";
import { chart } from "./chart.js";
import { bytes, capital, clock, count, number, relative, roughly, short, span } from "./format.js";
import { element } from "./page.js";
import { badge, card, errorText, facts, icon, link, muted, note, prose, table, VERDICTS } from "./parts.js";
import { processorTable } from "./processors.js";

const SPANS = [
  [300, "5 min"],
  [900, "15 min"],
  [3600, "1 hour"],
];
const SEVERITIES = { critical: "Critical", warning: "Warning", notice: "Note" };
const OTHER_TENANTS_GAP = 10_000;
const NAMED_TENANTS = 3;

function nextStep({ about, name }) {
  const scroll = (id, text) => element("button", { onclick: () => document.getElementById(id)?.focus() }, text);
  const open = (text, view, query) => link(text, view, query, { class: "button" });
  switch (about) {
    case "letters":
      return open("See the letters", "letters", { name });
    case "processor":
      return open("See the processor", "processor", { name });
    case "model":
      return open("See the models", "processors");
    case "tenant":
      return open(`See ${name}`, "overview", { tenant: name });
    case "tenants":
      return open("See the tenants", "tenants");
    case "traffic":
      return scroll("failures", "See the failures");
    case "node":
      return scroll("nodes", "See the nodes");
    default:
      return null;
  }
}

export function findingList(findings, step = nextStep) {
  return element(
    "ul.findings",
    {},
    findings.map((finding) =>
      element(
        "li",
        { "data-key": `${finding.about} ${finding.name}` },
        badge(finding.severity, SEVERITIES[finding.severity]),
        element(
          "div",
          {},
          element("strong", {}, finding.text),
          finding.detail && element("bdi.detail", {}, prose(finding.detail)),
        ),
        step(finding),
      ),
    ),
  );
}

function verdict(overview, others) {
  const findings = [...overview.findings, ...others].sort(
    (a, b) => Object.keys(SEVERITIES).indexOf(a.severity) - Object.keys(SEVERITIES).indexOf(b.severity),
  );
  const problems = findings.filter(({ severity }) => severity !== "notice");
  const worst = ["critical", "warning"].find((severity) => problems.some((one) => one.severity === severity)) ?? "ok";
  const title =
    worst === "ok"
      ? "Everything is working"
      : `${count(problems.length, "problem")} ${problems.length === 1 ? "needs" : "need"} attention${worst === "critical" ? " now" : ""}`;
  const where = session.tenants.length > 1 ? `Tenant ${route().tenant}, checked` : "Checked";
  return element(
    `section.verdict.${worst}`,
    {},
    element(
      "div.verdict-head",
      {},
      icon(worst),
      element(
        "div",
        {},
        element("h1", { "aria-live": "polite" }, title),
        element(
          "p",
          {},
          `${where} at ${clock(overview.time)}: the store, ${count(overview.processors.length, "processor")} and ${count(overview.nodes.length, "node")}.`,
        ),
      ),
    ),
    findings.length > 0 && findingList(findings),
  );
}

// The other tenants are looked at in the background, so that one slow store does not hold up this page.
const elsewhere = { askedAt: 0, items: [], total: 0, error: null };

function otherTenants() {
  if (session.tenants.length < 2) return [];
  if (Date.now() - elsewhere.askedAt > OTHER_TENANTS_GAP) {
    elsewhere.askedAt = Date.now();
    request("GET", "admin/verdicts", { query: { activeFirst: true } }).then(
      (page) => Object.assign(elsewhere, page, { error: null }),
      (error) => (elsewhere.error = error.message),
    );
  }
  const finding = (severity, text, detail) => ({ severity, about: "tenants", name: severity, text, detail });
  const unwell = elsewhere.items
    .filter(({ name, verdict }) => name !== route().tenant && verdict !== "ok")
    .sort((a, b) => a.verdict.localeCompare(b.verdict));
  const rest = unwell.slice(NAMED_TENANTS);
  return [
    ...unwell.slice(0, NAMED_TENANTS).map(({ name, verdict, findings }) => ({
      severity: verdict,
      about: "tenant",
      name,
      text: `In the tenant ${name}: ${findings[0].text}`,
    })),
    rest.length > 0 && finding(rest[0].verdict, `${count(rest.length, "more tenant")} with problems`),
    elsewhere.error
      ? finding("notice", "The other tenants could not be checked", elsewhere.error)
      : elsewhere.total > elsewhere.items.length &&
        finding(
          "notice",
          `Only ${elsewhere.items.length} of ${number(elsewhere.total)} tenants are checked here, the active ones first`,
        ),
  ].filter(Boolean);
}

function charts({ time, points }, seconds) {
  const until = Date.parse(points.at(-1)?.time ?? time);
  // A node that has just started fills the width with what it has.
  const from = Math.max(until - seconds * 1000, Math.min(until - 30_000, Date.parse(points[0]?.time ?? time)));
  const rate = (name, tone, amount) => ({ name, tone, value: (point) => amount(point) / point.seconds });
  const rates = (title, series) => chart({ title, series, points, from, until, format: roughly, least: 1 });
  const traffic = (title, kind) =>
    rates(title, [
      rate("all", "first", (point) => point[kind].count),
      rate("refused", "second", (point) => point[kind].refused),
    ]);
  const latency = (title, kind) => {
    const series = [
      { name: "99%", tone: "first", value: (point) => point[kind].p99 },
      { name: "median", tone: "second", value: (point) => point[kind].median },
    ];
    return chart({ title, series, points, from, until, format: span, least: 1e-5 });
  };
  const failedTone = points.some(({ commands }) => commands.failed) ? "bad" : "first";
  return element(
    "div.charts",
    {},
    traffic("Commands a second", "commands"),
    traffic("Queries a second", "queries"),
    rates("Errors a second", [
      rate("commands", failedTone, ({ commands }) => commands.failed),
      rate("queries", "third", ({ queries }) => queries.failed),
    ]),
    latency("Command latency", "commands"),
    latency("Query latency", "queries"),
  );
}

function failures(items) {
  const row = ({ name, code, count, lastAt, error, tenant }) => [
    `${name} ${code} ${tenant}`,
    element("strong", {}, name),
    [tenant && muted(`In ${tenant}:`), errorText(error)],
    number(count),
    relative(lastAt),
  ];
  return element(
    "div",
    { id: "failures", tabindex: -1, "data-key": "failures" },
    card(
      "Failed commands and queries",
      { scope: "This node only, last hour" },
      table(["Type", "A recent error", ">Times", ">Last"], items.map(row)),
    ),
  );
}

function store({ kind, error, head, readSeconds, bytes: size }) {
  return card(
    "Store",
    { actions: error ? badge("critical", "Failing") : badge("ok", "Working") },
    element(
      "div.padded",
      {},
      errorText(error),
      facts([
        ["Kind", kind ?? "Not SQL"],
        ["Size", size !== null ? bytes(size) : muted("Unknown")],
        ["Last position", head !== null ? number(head) : muted("Unknown")],
        ["A read from this node", readSeconds !== null ? span(readSeconds) : muted("No answer")],
      ]),
    ),
  );
}

function nodes({ nodes, nodesError }) {
  const row = ({ id, isOwn, segments, program }) => {
    const rate = (value) => (value === null || value === undefined ? muted("–") : roughly(value));
    const state =
      !program || program.silentSeconds === null
        ? program?.failures
          ? badge("warning", "Has errors")
          : badge("ok", "Up")
        : badge("unknown", `Silent for ${span(program.silentSeconds)}`);
    return [
      id,
      [element("span.code", {}, short(id)), isOwn && element("span.chip", {}, "this node")],
      state,
      program
        ? [
            element("strong", {}, [program.name, program.release].filter(Boolean).join(" ")),
            " ",
            element("span.code.muted", { title: "A hash of its components and events" }, program.fingerprint),
          ]
        : muted("Known only by its leases"),
      program ? relative(program.startedAt) : muted("–"),
      program?.runsProcessors === false && !segments ? muted("off") : number(segments),
      rate(program?.commands),
      rate(program?.queries),
    ];
  };
  return element(
    "div",
    { id: "nodes", tabindex: -1 },
    card(
      "Nodes",
      { scope: "Rates are of the last 10 s" },
      nodesError && note(`The other nodes cannot be listed: ${nodesError}`),
      table(["Node", "State", "Program", "Started", ">Segments", ">Commands/s", ">Queries/s"], nodes.map(row)),
    ),
  );
}

// A tenant whose store cannot even be opened still gets a verdict, and this node's charts.
function unreachable(error) {
  if (!error.status || error.status < 500) throw error;
  const findings = [
    {
      severity: "critical",
      about: "store",
      name: "",
      text: "The tenant cannot be opened",
      detail: capital(error.message),
    },
  ];
  return { time: new Date().toISOString(), findings, processors: [], nodes: [] };
}

export async function overview(query) {
  const [seconds] = SPANS.find(([seconds]) => String(seconds) === query.seconds) ?? SPANS[0];
  const [overview, traffic] = await Promise.all([
    loadOverview().catch(unreachable),
    request("GET", "admin/traffic", { query: { seconds } }),
  ]);
  const spans = element(
    "div.segmented",
    {},
    SPANS.map(([own, text]) => link(text, "overview", { seconds: own }, { "aria-current": own === seconds && "true" })),
  );
  const scope = session.tenants.length > 1 ? "This node only, all tenants" : "This node only";
  return {
    title: VERDICTS[overview.verdict ?? "critical"],
    every: 2000,
    body: [
      verdict(overview, otherTenants()),
      card("Traffic", { scope, actions: spans }, charts(traffic, seconds)),
      traffic.failures.length > 0 && failures(traffic.failures),
      overview.store && [
        element(
          "div.wide-and-narrow",
          {},
          card("Processors and views", { scope: "All nodes" }, processorTable(overview.processors)),
          store(overview.store),
        ),
        nodes(overview),
      ],
    ],
  };
}
