// Shows the view that the address names, and keeps it fresh.
//
// A view takes the address's query, and gives `{ title, body, every, onShown }`. With `every`, it is called
// again after that many milliseconds, and then also gets what it gave last. Such a refresh does not call `onShown`.

import { stream } from "./aggregate.js";
import { address, go, loadOverview, loadTenants, refresh, route, session } from "./api.js";
import { correlation } from "./correlation.js";
import { capital, clock } from "./format.js";
import { handlers } from "./handlers.js";
import { letters } from "./letters.js";
import { events } from "./log.js";
import { map } from "./map.js";
import { overview } from "./overview.js";
import { element, update } from "./page.js";
import { badge, icon, link, muted, prose, VERDICTS } from "./parts.js";
import { processor, processors } from "./processors.js";
import { saga, sagas, timers } from "./sagas.js";
import { streams } from "./streams.js";
import { tenants } from "./tenants.js";

// Each entry of the navigation, with the view that it opens and then the others under it.
const SECTIONS = [
  ["Overview", { overview }],
  ["Processors", { processors, processor, letters }],
  ["Events", { events, correlation }],
  ["Aggregates", { streams, stream }],
  ["Sagas", { sagas, saga }],
  ["Timers", { timers }],
  ["Map", { map }],
  ["Remote handlers", { handlers }],
  ["Tenants", { tenants }],
];
const VIEWS = new Map(SECTIONS.flatMap(([, views]) => Object.entries(views)));
const [RETRY_GAP, VERDICT_GAP] = [3000, 10_000];

const [main, problem] = [document.querySelector("main"), document.getElementById("problem")];
const [tenantChoice, themeChoice] = ["tenant", "theme"].map((id) => document.querySelector(`#${id} select`));
// What `main` has: its address, its subject, the view's result, and when that was read.
let shown = {};
let turn = 0;
let timer;

function showFrame() {
  const { view, tenant } = route();
  const entry = ([text, views]) =>
    link(text, Object.keys(views)[0], {}, { "aria-current": Object.hasOwn(views, view) && "page" });
  update(document.querySelector("nav"), element("nav", {}, SECTIONS.map(entry)));
  update(
    tenantChoice,
    element(
      "select",
      {},
      session.tenants.map((name) => element("option", { "data-key": name }, name)),
    ),
  );
  if (tenantChoice.value !== tenant) tenantChoice.value = tenant;
  tenantChoice.parentElement.hidden = session.tenants.length < 2;
  const verdict = session.overview?.tenant === tenant && session.overview?.verdict;
  update(
    document.getElementById("verdict"),
    element(
      "div",
      {},
      verdict && element("a", { href: address("overview") }, badge(verdict, VERDICTS[verdict])),
      verdict && session.tenants.length > 1 && muted(` in ${tenant}`),
    ),
  );
}

function failure(error) {
  return element(
    "div.card.failure",
    { role: "alert" },
    icon("critical"),
    element("h1", {}, "This page cannot be shown"),
    element("p", {}, prose(capital(error.message))),
    error.status !== 404 && element("button", { onclick: refresh }, "Try again"),
  );
}

async function load(isPoll) {
  const { view, query } = route();
  if (!VIEWS.has(view)) throw Object.assign(new Error("The console has no such page."), { status: 404 });
  return VIEWS.get(view)(query, isPoll ? shown.page : undefined);
}

async function show(isPoll) {
  clearTimeout(timer);
  const own = ++turn;
  const hash = location.hash;
  let page;
  try {
    if (!session.tenants.includes(route().tenant)) await loadTenants();
    if (own !== turn) return;
    const { view, tenant, query } = route();
    // Another subject's buttons must not stay on the screen while this one loads.
    const subject = JSON.stringify([view, tenant, query.name, query.id, view === "stream" && query.stream]);
    if (subject !== shown.subject) {
      main.replaceChildren(element("div.loading", { role: "status" }, "Loading…"));
      if (shown.subject) main.focus({ preventScroll: true });
      scrollTo(0, 0);
      shown = { subject };
    }
    main.ariaBusy = !isPoll;
    showFrame();
    page = await load(isPoll && shown.hash === hash);
    if (own !== turn) return;
    const hadFocus = main.contains(document.activeElement);
    update(main, element("main", {}, page.body));
    if (hadFocus && !main.contains(document.activeElement)) main.focus({ preventScroll: true });
    if (shown.hash && shown.from !== query.from && view !== "stream") scrollTo(0, 0);
    if (!isPoll) page.onShown?.();
    document.title = `${page.title} · Dewdrop`;
    shown = { subject, hash, page, from: query.from, readAt: Date.now() };
    problem.hidden = true;
  } catch (error) {
    if (own !== turn) return;
    // What was read before is still of use, so long as nobody takes it for the present.
    const isStale = shown.hash === hash;
    problem.hidden = !isStale;
    if (isStale)
      problem.replaceChildren(
        icon("critical"),
        `${capital(error.message)} This page is as it was at ${clock(shown.readAt)}.`,
      );
    else update(main, element("main", {}, failure(error)));
    if (!isStale) shown = { subject: shown.subject };
    page = { every: (error.status ?? 500) >= 500 && RETRY_GAP };
    document.title = "Error · Dewdrop";
  }
  main.ariaBusy = false;
  showFrame();
  if (page.every) timer = setTimeout(poll, page.every);
}

function poll() {
  if (document.hidden) timer = setTimeout(poll, 500);
  else show(true);
}

async function watchVerdict() {
  const { tenant } = route();
  const isFresh = session.overview?.tenant === tenant && Date.now() - session.overview?.readAt < VERDICT_GAP;
  // A failure shows as the verdict "No answer".
  if (tenant && !isFresh && !document.hidden && main.ariaBusy !== "true") await loadOverview().catch(() => {});
  setTimeout(watchVerdict, 500);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = themeChoice.value = theme;
}

themeChoice.onchange = () => {
  setTheme(themeChoice.value);
  localStorage.setItem("dewdrop-theme", themeChoice.value);
};
tenantChoice.onchange = () => {
  const [, views] = SECTIONS.find(([, views]) => Object.hasOwn(views, route().view)) ?? SECTIONS[0];
  go(Object.keys(views)[0], { tenant: tenantChoice.value });
};
document.getElementById("skip").onclick = () => main.focus();
addEventListener("keydown", (event) => {
  const search =
    event.key === "/" && !event.target.closest("input, select") && main.querySelector("input[type=search]");
  if (!search) return;
  event.preventDefault();
  search.focus();
});
addEventListener("verdict", showFrame);
addEventListener("refresh", () => show(false));
addEventListener("hashchange", () => show(false));
showFrame();
show(false);
watchVerdict();
setTheme(localStorage.getItem("dewdrop-theme") ?? "");
