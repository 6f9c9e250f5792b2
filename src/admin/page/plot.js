// A line plot of one value a second, newest at the right.

import { NONE } from "./format.js";

const SVG = "http://www.w3.org/2000/svg";
const HEIGHT = 100;
/** The legend sums up this many seconds, so that it can be read between polls. */
const RECENT = 5;

/** Strings among `children` become text nodes, never markup. */
export function element(name, className, ...children) {
  const node = document.createElement(name);
  node.className = className;
  node.append(...children);
  return node;
}

function svgElement(name, attributes) {
  const node = document.createElementNS(SVG, name);
  for (const [attribute, value] of Object.entries(attributes)) node.setAttribute(attribute, value);
  return node;
}

/** The first round number that is at least `value`, and whose half is round too. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** A scale has three marks, from the top down, and gives a value's share of the height. */
function linearScale(values, top = roundUp(Math.max(0, ...values) || 1)) {
  return { marks: [top, top / 2, 0], share: (value) => value / top };
}

/** Spans an even number of powers of ten, so that the middle mark is one too. */
function logScale(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  if (powers.length === 0) return linearScale(values);
  const top = Math.ceil(Math.max(...powers));
  const half = Math.max(1, Math.ceil((top - Math.min(...powers)) / 2));
  const share = (value) => Math.max(0, 1 - (top - Math.log10(value)) / (2 * half));
  return { marks: [top, top - half, top - 2 * half].map((power) => Number(`1e${power}`)), share };
}

/** Splits values at their nulls into runs of [x, y], so that a second without data is a gap and not a zero. */
function runs(values, width, scale) {
  const found = [[]];
  values.forEach((value, index) => {
    if (value === null) found.push([]);
    else found.at(-1).push([width - (values.length - 1 - index), HEIGHT * (1 - scale.share(value))]);
  });
  return found.filter((run) => run.length > 0);
}

function paths(values, width, scale, series) {
  const found = runs(values, width, scale);
  // Each line starts at its first point twice, which draws a lone point as a dot.
  const line = found.map((run) => `M${run[0]}L${run.join(" ")}`);
  const area = found.map((run) => `M${run[0][0]},${HEIGHT}L${run.join(" ")}V${HEIGHT}Z`);
  return [
    svgElement("path", { class: `area series-${series}`, d: area.join("") }),
    svgElement("path", { class: `line series-${series}`, d: line.join("") }),
  ];
}

function recentMean(values) {
  const recent = values.slice(-RECENT).filter((value) => value !== null);
  return recent.length > 0 ? recent.reduce((sum, value) => sum + value) / recent.length : null;
}

/**
 * Redraws `section` below its heading. `series` maps each line's label to its values; `top` fixes the scale, `log`
 * keeps one spike from flattening the rest, and `empty` is shown when every value is null.
 */
export function plot(section, series, { format, top, log, empty = "No data yet" }) {
  const lines = Object.entries(series);
  const known = Object.values(series).flat().filter((value) => value !== null);
  const scale = log ? logScale(known) : linearScale(known, top);
  const minutes = Math.max(1, Math.ceil(lines[0][1].length / 60));
  const width = minutes * 60 - 1;

  const legend = lines.map(([label, values], index) => {
    const mean = recentMean(values);
    return element("span", `series-${index}`, element("b", "", mean === null ? NONE : format(mean)), ` ${label}`);
  });
  const svg = svgElement("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true });
  svg.append(
    svgElement("path", { class: "grid", d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0,${y}H${width}`).join("") }),
    ...lines.flatMap(([, values], index) => paths(values, width, scale, index)),
  );
  const labels = (className, texts) => element("div", className, ...texts.map((text) => element("span", "", text)));
  const figure = element(
    "figure",
    "",
    labels("y-axis", known.length > 0 ? scale.marks.map((mark) => (mark === 0 ? "0" : format(mark))) : []),
    known.length > 0 ? svg : element("p", "note", empty),
    labels("x-axis", [`${minutes} min ago`, "now"]),
  );
  section.replaceChildren(section.firstElementChild, element("p", "legend", ...legend), figure);
}
