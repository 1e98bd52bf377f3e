// What every view uses. Text reaches the page only as text nodes.

const base = location.origin + location.pathname.replace(/console$/, "");
export const tenantChoice = document.getElementById("tenant");
export const segment = encodeURIComponent;

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().filter((child) => child !== null && child !== undefined));
  return node;
}

export function report(error) {
  Object.assign(document.getElementById("problem"), { hidden: !error, textContent: error?.message ?? "" });
}

export async function request(method, path, body) {
  const headers = { "X-Requested-With": "console", "Content-Type": "application/json" };
  const response = await fetch(base + path, { method, headers, body: body && JSON.stringify(body) });
  const text = await response.text();
  const answer = response.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : text;
  if (!response.ok) throw new Error(answer.message ?? `The gateway answered ${response.status}.`);
  return answer;
}

export const admin = (method, path, query = {}) =>
  request(method, `admin/tenants/${segment(tenantChoice.value)}/${path}?${new URLSearchParams(query)}`);

export const address = (view, query) => `#${view}?${new URLSearchParams(query)}`;
export const link = (text, view, query) => element("a", { href: address(view, query) }, text);
export const refresh = () => dispatchEvent(new Event("refresh"));

async function attempt(action) {
  try {
    report(null);
    await action();
  } catch (error) {
    report(error);
  }
  refresh();
}

// With a question, the step is taken only once that is confirmed.
export function button(text, subject, action, question) {
  const onclick = () => (!question || confirm(question)) && attempt(action);
  return element("button", { ariaLabel: `${text} ${subject}`, onclick }, text);
}

export function form(fields, text, action) {
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(() => action(Object.fromEntries(new FormData(event.target))));
  };
  return element("form", { onsubmit }, fields, element("button", {}, text));
}

export const field = (text, properties) => element("label", {}, `${text} `, element("input", properties));

export function table(headings, rows) {
  if (!rows.length) return element("p", {}, "None.");
  const row = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, element("thead", {}, row("th", headings)), element("tbody", {}, rows.map((cells) => row("td", cells))));
}

export const onward = (text, view, query, next) => (next === null ? null : link(text, view, { ...query, from: next }));
