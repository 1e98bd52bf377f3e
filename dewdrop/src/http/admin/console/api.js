// The page's address, and requests to the gateway.

const base = location.origin + location.pathname.replace(/console$/, "");
const READ_TIMEOUT = 20_000;

export const segment = encodeURIComponent;
export const session = { tenants: [], clockOffset: 0, overview: null };

const encode = (query) =>
  String(
    new URLSearchParams(
      Object.entries(query).filter(([, value]) => value !== null && value !== undefined && value !== ""),
    ),
  );

export function route() {
  const [, view, text] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const { tenant, ...query } = Object.fromEntries(new URLSearchParams(text));
  const usual = session.tenants.includes("default") ? "default" : session.tenants[0];
  return { view: view || "overview", tenant: tenant || usual, query };
}

// An address names its tenant where there are several, so that it can be sent to a colleague.
export function address(view, query = {}) {
  const { tenant } = route();
  const text = encode({ tenant: session.tenants.some((name) => name !== tenant) ? tenant : null, ...query });
  return `#${view}${text && "?"}${text}`;
}

export const go = (view, query) => (location.hash = address(view, query));
export const refresh = () => dispatchEvent(new Event("refresh"));

export async function request(method, path, { query = {}, body, timeout = READ_TIMEOUT } = {}) {
  const headers = { "X-Requested-With": "console", "Content-Type": "application/json" };
  // A change is never given up on, since hanging up could leave it half done.
  const signal = method === "GET" ? AbortSignal.timeout(timeout) : null;
  let response, text;
  try {
    response = await fetch(`${base}${path}?${encode(query)}`, {
      method,
      headers,
      signal,
      body: body && JSON.stringify(body),
    });
    text = await response.text();
  } catch (cause) {
    const what =
      cause.name === "TimeoutError" ? `The node did not answer in ${timeout / 1000} s.` : "The node cannot be reached.";
    throw new Error(method === "GET" ? what : `${what} It may still have done this.`);
  }
  const answer = response.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : text;
  if (response.ok) return answer;
  throw Object.assign(new Error(answer.message ?? `The gateway answered ${response.status}.`), {
    status: response.status,
  });
}

export function admin(method, path, query, { tenant = route().tenant, ...options } = {}) {
  if (!tenant) throw new Error("There is no tenant yet. Create one under Tenants.");
  return request(method, `admin/tenants/${segment(tenant)}/${path}`, { query, ...options });
}

export const read = (path, query) => admin("GET", path, query);

export async function loadTenants() {
  session.tenants = (await request("GET", "admin/tenants")).items;
  return session.tenants;
}

// Every reading of the overview also feeds the verdict beside the navigation.
export async function loadOverview() {
  const { tenant } = route();
  const note = (overview) => {
    session.overview = { ...overview, tenant, readAt: Date.now() };
    dispatchEvent(new Event("verdict"));
  };
  try {
    const overview = await admin("GET", "overview", {}, { timeout: 8000 });
    session.clockOffset = Date.parse(overview.time) - Date.now();
    note(overview);
    return overview;
  } catch (error) {
    note({ verdict: "unknown", findings: [] });
    throw error;
  }
}

// A page of a search may be empty and have more. Its view then asks to be refreshed at once.
export const isSearching = ({ items, next }) => !items.length && next !== null;

// Reads the first page of a search, or goes on from one that is `shown` and has found nothing yet.
export async function readPage(path, query, shown) {
  if (!shown || !isSearching(shown)) return read(path, query);
  return { ...(await read(path, { ...query, from: shown.next })), start: shown.start };
}
