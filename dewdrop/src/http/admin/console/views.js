// The views that control the application, and the choice among all views. A view gives its title,
// then its parts.

import { correlation, details, events, map, streams } from "./log.js";
import { admin, button, element, field, form, link, onward, report, request, segment, table, tenantChoice } from "./page.js";

const bad = (text) => (text ? element("span", { className: "bad" }, text) : null);

async function processors() {
  const row = ({ name, isStopped, isReplaying, lag, deadLetters, error, segments }) => {
    const step = (text, question) => button(text, name, () => admin("POST", `processors/${segment(name)}/${text.toLowerCase()}`), question);
    const replays = segments.filter((one) => one.replayUntil !== null);
    const sum = (key) => replays.reduce((total, one) => total + Number(one[key]), 0);
    const progress = replays.length ? element("progress", { value: sum("position"), max: sum("replayUntil"), ariaLabel: "Replayed" }) : null;
    const owners = new Set(segments.map((one) => one.owner).filter(Boolean)).size;
    return [name, [isStopped ? "stopped " : isReplaying ? "replaying " : "running ", progress, bad(error)], lag,
      `${segments.length} on ${owners} ${owners === 1 ? "node" : "nodes"}`,
      deadLetters ? link(`${deadLetters} parked`, "letters", { name }) : "0",
      [step(isStopped ? "Start" : "Stop"), step("Reset", `Reset ${name}? It handles every event again.`)]];
  };
  const model = ({ name, isStopped, error }) => [name, [isStopped ? "stopped " : error ? "retrying " : "running ", bad(error)]];
  const [{ items }, models] = await Promise.all([admin("GET", "processors"), admin("GET", "read-models")]);
  return ["Processors", table(["Name", "State", "Lag", "Segments", "Dead letters", "Control"], items.map(row)),
    element("h2", {}, "Read models in this node's memory"), table(["Name", "State"], models.items.map(model))];
}

async function letters(query) {
  const path = `dead-letters/${segment(query.name)}`;
  const { items, next } = await admin("GET", path, query);
  const row = ({ id, type, error, attempts, sequence, parkedAt, event }) => [event ? details(event) : type, bad(error), attempts, sequence, parkedAt,
    [button("Retry", id, () => admin("POST", `${path}/${id}/retry`)),
      button("Discard", id, () => admin("DELETE", `${path}/${id}`), `Discard this ${type}? It will never be handled.`)]];
  return [`Dead letters of ${query.name}`, table(["Message", "Cause", "Attempts", "Sequence", "Parked", "Repair"], items.map(row)),
    items.length ? button("Retry all", "letters", () => admin("POST", `${path}/retry`)) : null, onward("More", "letters", query, next)];
}

async function sagas(query) {
  const [{ nodes }, timers] = await Promise.all([admin("GET", "map"), admin("GET", "timers")]);
  const parts = ["Sagas and timers"];
  const pairs = (all) => all.map((pair) => element("div", {}, pair.join(": ")));
  for (const { name } of nodes.filter((node) => node.kind === "saga")) {
    const { items, next } = await admin("GET", `sagas/${segment(name)}`, name === query.name ? query : {});
    const rows = items.map((saga) => [saga.startedAt, pairs(saga.associations), pairs(saga.deadlines), element("pre", {}, saga.state)]);
    parts.push(element("h2", {}, name), table(["Started", "Associations", "Deadlines", "State"], rows), onward("More", "sagas", { name }, next));
  }
  return [...parts, element("h2", {}, "Timers that fall due next"), table(["Due", "Name", "Owner"], timers.items.map((timer) => [timer.due, timer.name, timer.processor]))];
}

async function handlers() {
  const [path, kinds, rows] = [`v1/contexts/${segment(tenantChoice.value)}/handlers`, ["commands", "queries", "events"], []];
  for (const kind of kinds) {
    for (const { id, names, endpoint } of (await request("GET", `${path}/${kind}`)).items) {
      rows.push([kind, names.join(", "), endpoint, button("Remove", id, () => request("DELETE", `${path}/${kind}/${id}`), `Remove the handler at ${endpoint}?`)]);
    }
  }
  const choice = (text, name, values) => element("label", {}, `${text} `, element("select", { name }, values.map((value) => new Option(value))));
  const fields = [choice("Kind", "kind", kinds), field("Names, with commas", { name: "names" }),
    field("Endpoint", { name: "endpoint", type: "url", required: true }), choice("Form", "endpointType", ["http-raw", "http-message"])];
  const register = ({ kind, names, ...rest }) => request("POST", `${path}/${kind}`, { ...rest, names: names.split(",").map((name) => name.trim()).filter(Boolean) });
  return ["Remote handlers", table(["Kind", "Names", "Endpoint", "Control"], rows), form(fields, "Register", register)];
}

async function listTenants() {
  const [{ items }, chosen] = [await request("GET", "admin/tenants"), tenantChoice.value];
  tenantChoice.replaceChildren(...items.map((name) => new Option(name, name, false, name === chosen)));
  return items;
}

async function tenants() {
  const change = (method, name) => request(method, `admin/tenants/${segment(name)}`);
  const rows = (await listTenants()).map((name) => [name, button("Delete", name, () => change("DELETE", name), `Delete ${name}? Its calls are refused from now on, and its data is kept.`)]);
  return ["Tenants", table(["Name", "Control"], rows), form([field("Name", { name: "name", required: true })], "Create", ({ name }) => change("PUT", name))];
}

const views = new Map(Object.entries({ processors, letters, events, streams, correlation, sagas, map, handlers, tenants }));
const main = document.querySelector("main");
const controls = () => [...main.querySelectorAll("a, button, input, select, summary")];
let turn = 0;
let timer;

async function show(isPoll) {
  const [name, search] = (location.hash.slice(1) || "processors").split("?");
  const [query, own] = [Object.fromEntries(new URLSearchParams(search)), ++turn];
  clearTimeout(timer);
  // A poll leaves alone what someone is reading or typing.
  const isInUse = () => isPoll && (document.hidden || main.querySelector("details[open], input[type=search]:focus"));
  try {
    const [title, ...parts] = isInUse() ? [] : await (views.get(name) ?? processors)(query);
    if (own !== turn) return;
    const fresh = element("main", {}, element("h1", {}, title), parts);
    if (title && !isInUse() && !(isPoll && fresh.innerHTML === main.innerHTML)) {
      const focused = controls().indexOf(document.activeElement);
      main.replaceChildren(...fresh.childNodes);
      if (focused >= 0) (controls()[focused] ?? main).focus();
      document.title = `${title} · Dewdrop`;
    }
  } catch (error) {
    report(error);
  }
  document.querySelectorAll("nav a").forEach((one) => (one.ariaCurrent = one.hash === `#${name}` ? "page" : null));
  if (own === turn && (query.live || name === "processors" || name === "letters")) timer = setTimeout(show, 1000, true);
}

addEventListener("refresh", () => show(false));
addEventListener("hashchange", () => (report(null), main.focus(), show(false)));
tenantChoice.onchange = () => (report(null), show(false));
listTenants().then(() => show(false), report);
