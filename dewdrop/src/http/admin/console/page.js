// Builds elements, and brings a page up to date in place. Text reaches the page only as text nodes.

const SVG = "http://www.w3.org/2000/svg";

// A mark that changes the direction of text is shown as its escape, since it could make one id look like another.
const visible = (text) =>
  text.replace(/[\u202a-\u202e\u2066-\u2069]/g, (mark) => `\\u${mark.charCodeAt(0).toString(16)}`);

function fill(node, attributes, children) {
  node.handlers = {};
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) node.handlers[name] = value;
    else if (value !== null && value !== undefined && value !== false)
      node.setAttribute(name, value === true ? "" : value);
  }
  const shown = children.flat(Infinity).filter((child) => child !== null && child !== undefined && child !== false);
  shown.forEach((child) => node.append(typeof child === "string" ? visible(child) : child));
  return Object.assign(node, node.handlers);
}

// `name` is a tag with any classes, as in "p.muted.small".
function builder(create) {
  return (name, attributes, ...children) => {
    const [tag, ...classes] = name.split(".");
    const all = [...classes, attributes?.class].filter(Boolean).join(" ");
    return fill(create(tag), { ...attributes, class: all || null }, children);
  };
}

export const element = builder((tag) => document.createElement(tag));
export const shape = builder((tag) => document.createElementNS(SVG, tag));

const keyOf = (node) => node.dataset?.key;

// Makes the children of `old` those of `fresh`, and keeps the nodes that it can. So a refresh leaves
// focus, selected text and open rows alone. An element with `data-key` is only ever matched with one
// of that key, and one that also has `data-kept` is left as its user has made it.
export function update(old, fresh) {
  const wanted = [...fresh.childNodes];
  const keys = new Set(wanted.map(keyOf));
  [...old.children]
    .filter((node) => keyOf(node) !== undefined && !keys.has(keyOf(node)))
    .forEach((node) => node.remove());
  const keyed = new Map([...old.children].map((node) => [keyOf(node), node]));
  let place = old.firstChild;
  for (const node of wanted) {
    const key = keyOf(node);
    const match = key === undefined ? (place && keyOf(place) === undefined ? place : null) : keyed.get(key);
    keyed.delete(key);
    const kept = match?.nodeName === node.nodeName ? match : null;
    if (kept) copy(kept, node);
    if (kept && kept === place) place = place.nextSibling;
    else old.insertBefore(kept ?? node, place);
  }
  while (place) {
    const next = place.nextSibling;
    place.remove();
    place = next;
  }
}

function copy(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  if (fresh.hasAttribute("data-kept")) return;
  old
    .getAttributeNames()
    .filter((name) => name !== "open" && !fresh.hasAttribute(name))
    .forEach((name) => old.removeAttribute(name));
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  Object.keys(old.handlers).forEach((name) => (old[name] = null));
  Object.assign(old, fresh.handlers, { handlers: fresh.handlers });
  if (old.type === "range" && old !== document.activeElement) old.value = fresh.value;
  update(old, fresh);
}
