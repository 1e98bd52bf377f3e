// Numbers, spans, times and names, as people read them.

import { session } from "./api.js";
import { element } from "./page.js";

const UUID = /([0-9a-f]{8})-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{8}([0-9a-f]{4})/g;
const whole = new Intl.NumberFormat("en");
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

// A position comes as text, and may be too large for a `Number`.
export const number = (value) => whole.format(typeof value === "string" ? BigInt(value) : value);
export const roughly = (value) =>
  rough.format(value < 10 ? Number(value.toPrecision(value < 1 ? 1 : 2)) : Math.round(value));
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const short = (text) => text.replace(UUID, "$1…$2");
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function span(seconds) {
  const units = [
    [86_400, 2, "days"],
    [3600, 2, "h"],
    [60, 2, "min"],
    [1, 1, "s"],
    [1e-3, 1, "ms"],
    [1e-6, 0, "µs"],
  ];
  const [size, , unit] = units.find(([size, least]) => seconds >= size * least);
  const value = seconds / size;
  return seconds === 0 ? "0 s" : `${value < 10 && size <= 1 ? Number(value.toFixed(1)) : Math.round(value)} ${unit}`;
}

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${Number((size / 1024 ** power).toPrecision(3))} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// The date and the time in the browser's zone, in the form that a `datetime-local` input takes.
export function localText(time) {
  const date = new Date(time);
  return Number.isNaN(date.getTime())
    ? ""
    : new Date(date - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

export const clock = (time) => localText(time).slice(11);

// Today's times go without their date.
export function time(iso) {
  const text = localText(iso).replace("T", " ");
  const isToday = text.startsWith(localText(Date.now()).slice(0, 10));
  return element("time", { datetime: iso, title: iso }, isToday ? clock(iso) : text);
}

// By the node's clock, since the browser's may be wrong.
export const secondsUntil = (iso) => (Date.parse(iso) - Date.now() - session.clockOffset) / 1000;

export function relative(iso) {
  const seconds = Math.round(secondsUntil(iso));
  const text = seconds === 0 ? "now" : seconds > 0 ? `in ${span(seconds)}` : `${span(-seconds)} ago`;
  return element("time", { datetime: iso, title: iso }, text);
}
