// A line chart over time.

import { clock } from "./format.js";
import { element, shape } from "./page.js";

const [WIDTH, HEIGHT] = [300, 100];

// The next round number at or above `value`, whose half is round too.
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].map((step) => step * power).find((top) => top >= value);
}

// Each series is `{ name, tone, value(point) }`, and its value may be null. The first is the headline.
export function chart({ title, points, series, from, until, format, least }) {
  const values = series.map(({ value }) => points.map(value));
  const top = ceiling(Math.max(least, ...values.flat().filter((value) => value !== null)));
  const xs = points.map(({ time }) => Math.max(0, (WIDTH * (Date.parse(time) - from)) / (until - from)));
  const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);
  const draw = ({ tone }, index) => {
    // A point with no value ends a line. The step of no length makes a lone point show.
    const step = (value, at, all) =>
      value === null ? "" : `${at && all[at - 1] !== null ? "L" : "M"}${xs[at].toFixed(1)} ${y(value)}h0`;
    const line = values[index].map(step).join("");
    const isFilled = index === 0 && points.length > 1 && !values[0].includes(null);
    return shape(
      "g",
      { class: tone },
      isFilled && shape("path.area", { d: `${line}V${HEIGHT}H${xs[0].toFixed(1)}Z` }),
      shape("path.line", { d: line }),
    );
  };
  const reading = (at) => values.map((all) => (all[at] === null || all[at] === undefined ? "–" : format(all[at])));
  const show = (figure, at) => {
    const shown = at ?? points.length - 1;
    figure.querySelectorAll(".value").forEach((node, index) => (node.textContent = reading(shown)[index]));
    figure.querySelector(".when").textContent = at === null ? "" : clock(points[at].time);
    figure.querySelector(".cursor").setAttribute("d", at === null ? "" : `M${xs[at]} 0V${HEIGHT}`);
    figure.pointedAt = at;
  };
  const onpointermove = ({ currentTarget: plot, clientX }) => {
    const { left, width } = plot.getBoundingClientRect();
    const distances = xs.map((x) => Math.abs(x - (WIDTH * (clientX - left)) / width));
    if (points.length) show(plot.closest("figure"), distances.indexOf(Math.min(...distances)));
  };
  const onkeydown = (event) => {
    const [figure, step] = [event.currentTarget.closest("figure"), { ArrowLeft: -1, ArrowRight: 1 }[event.key]];
    if (step && points.length)
      show(figure, Math.min(points.length - 1, Math.max(0, (figure.pointedAt ?? points.length) + step)));
  };
  const leave = ({ currentTarget }) => show(currentTarget.closest("figure"), null);
  const latest = reading(points.length - 1);
  const label = `${title}: ${series.map(({ name }, index) => `${name} ${latest[index]}`).join(", ")}`;
  return element(
    "figure.chart",
    {},
    element("figcaption", {}, element("h3", {}, title), element("span.when.muted")),
    element(
      "div.legend",
      {},
      series.map(({ name, tone }, index) =>
        element("span", { class: tone }, element("span.value", {}, latest[index]), element("span.key", {}, name)),
      ),
    ),
    element(
      "div.plot",
      { tabindex: 0, role: "img", "aria-label": label, onpointermove, onkeydown, onpointerleave: leave, onblur: leave },
      shape(
        "svg",
        { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" },
        shape("path.grid", { d: [0, HEIGHT / 2, HEIGHT].map((at) => `M0 ${at}H${WIDTH}`).join("") }),
        series.map(draw).reverse(),
        shape("path.cursor", { d: "" }),
      ),
      element("span.top", {}, format(top)),
    ),
    element(
      "div.axis",
      {},
      element("span", {}, clock(from)),
      element("span", {}, points.length ? clock(until) : "Waiting for the first sample"),
    ),
  );
}
