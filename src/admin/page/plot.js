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

/** Splits values at their nulls into runs of [x, y], so that a second without data is a gap and not a zero. */
function runs(values, width, top) {
  const found = [[]];
  values.forEach((value, index) => {
    if (value === null) found.push([]);
    else found.at(-1).push([width - (values.length - 1 - index), HEIGHT * (1 - value / top)]);
  });
  return found.filter((run) => run.length > 0);
}

function paths(values, width, top, series) {
  const found = runs(values, width, top);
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
 * Redraws `section` below its heading. `series` maps each line's label to its values; `top` fixes the scale, and
 * `empty` is shown when every value is null.
 */
export function plot(section, series, { format, top, empty = "No data yet" }) {
  const lines = Object.entries(series);
  const known = Object.values(series).flat().filter((value) => value !== null);
  const scale = top ?? roundUp(Math.max(0, ...known) || 1);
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
    labels("y-axis", known.length > 0 ? [format(scale), format(scale / 2), "0"] : []),
    known.length > 0 ? svg : element("p", "note", empty),
    labels("x-axis", [`${minutes} min ago`, "now"]),
  );
  section.replaceChildren(section.firstElementChild, element("p", "legend", ...legend), figure);
}
