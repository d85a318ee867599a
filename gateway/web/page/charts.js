// The map and the plots, drawn at the width that they are shown at.

import { clock, html, number, svg } from "./dom.js";

const METRES_A_DEGREE = 111_195;
const PLOT_SPAN = 900; // seconds
const PLOT_GAP = 30; // seconds without a reading that break a line

const LAYERS = {
  grip: {
    legend: { thin: "0.6 and up", medium: "0.4 to 0.6", thick: "under 0.4", unknown: "unknown" },
    style: ({ grip }) =>
      grip == null ? "unknown" : grip >= 0.6 ? "thin" : grip >= 0.4 ? "medium" : "thick",
  },
  spreading: {
    legend: { medium: "spreading", thin: "not spreading", unknown: "unknown" },
    style: ({ spreading }) => (spreading == null ? "unknown" : spreading ? "medium" : "thin"),
  },
};

function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [5, 2, 1].map((each) => each * power).find((each) => each <= value);
}

function legend(entries) {
  const sample = (style) =>
    svg("svg", { width: 30, height: 14 }, svg("path", { class: style, d: "M4 7H26" }));
  const items = Object.entries(entries).map(([style, text]) => html("span", {}, sample(style), text));
  return html("div", { class: "legend" }, items);
}

export function map(track, layer, heading, width) {
  const [height, margin, last] = [Math.min(320, width * 0.9), 26, track.at(-1)];
  const east = METRES_A_DEGREE * Math.cos((last.lat * Math.PI) / 180);
  const xs = track.map(({ lon }) => (((lon - last.lon + 540) % 360) - 180) * east);
  const ys = track.map(({ lat }) => (last.lat - lat) * METRES_A_DEGREE);
  const extent = (values) => Math.max(Math.max(...values) - Math.min(...values), 200);
  const middle = (values) => (Math.max(...values) + Math.min(...values)) / 2;
  const scale = Math.min((width - 2 * margin) / extent(xs), (height - 2.6 * margin) / extent(ys));
  const [left, top] = [width / 2 - middle(xs) * scale, height / 2 - 8 - middle(ys) * scale];
  const at = (index) => `${(left + xs[index] * scale).toFixed(1)} ${(top + ys[index] * scale).toFixed(1)}`;

  const paths = { unknown: "", thin: "", medium: "", thick: "" };
  let previous = null;
  track.forEach((point, index) => {
    const style = index && point.joined ? LAYERS[layer].style(point) : null;
    if (style) paths[style] += `${style === previous ? "" : `M${at(index - 1)}`}L${at(index)}`;
    previous = style;
  });
  const bar = roundBelow(width / 4 / scale);
  const marker = heading == null ? "M-8 0a8 8 0 1 0 16 0a8 8 0 1 0-16 0" : "M0-15L11 12L0 6L-11 12Z";
  const transform = `translate(${at(track.length - 1)}) rotate(${heading ?? 0})`;
  const picture = svg(
    "svg",
    { width, height, role: "img", "aria-label": `The track, by ${layer}` },
    Object.entries(paths).map(([style, d]) => d && svg("path", { class: style, d })),
    svg("path", { class: "here", d: marker, transform }),
    svg("path", { class: "scale", d: `M1 ${height - 14}v6h${bar * scale}v-6` }),
    svg("text", { x: bar * scale + 9, y: height - 6 }, bar < 1000 ? `${bar} m` : `${bar / 1000} km`),
    svg("text", { x: width, y: height - 6, "text-anchor": "end" }, "↑ N"),
  );
  return [picture, legend(LAYERS[layer].legend)];
}

// `lines` gives each style its column and its name.
export function plot({ columns, rows }, now, lines, width, range) {
  const [height, left, bottom] = [170, 40, 30];
  const end = new Date(now) / 1000;
  const shown = rows.filter(([time]) => time >= end - PLOT_SPAN && time <= end);
  const start = Math.min(shown[0]?.[0] ?? end - PLOT_SPAN, end - 30);
  const series = Object.entries(lines).map(([style, [key]]) => [style, columns.indexOf(key)]);
  const values = series.flatMap(([, at]) => shown.map((row) => row[at])).filter((v) => v != null);
  const ticks = range ?? ticksAround(values.length ? values : [0]);
  const x = (time) => (left + ((time - start) / (end - start)) * (width - left - 2)).toFixed(1);
  const share = (value) => (value - ticks[0]) / (ticks.at(-1) - ticks[0]);
  const y = (value) => (height - bottom - share(value) * (height - bottom - 8)).toFixed(1);

  function line(column) {
    let before = -Infinity;
    const steps = shown.filter((row) => row[column] != null).map((row) => {
      const joined = row[0] - before <= PLOT_GAP;
      before = row[0];
      return `${joined ? "L" : "M"}${x(row[0])} ${y(row[column])}${joined ? "" : "h0"}`;
    });
    return steps.join("");
  }

  const names = Object.fromEntries(Object.entries(lines).map(([style, [, name]]) => [style, name]));
  const picture = svg(
    "svg",
    { width, height, role: "img", "aria-label": `A plot of ${Object.values(names).join(", ")}` },
    ticks.flatMap((tick) => [
      svg("path", { class: "rule", d: `M${left} ${y(tick)}H${width}` }),
      svg("text", { x: left - 8, y: y(tick), dy: 5, "text-anchor": "end" }, number(tick, range ? 1 : 0)),
    ]),
    svg("text", { x: left, y: height - 5 }, clock(start * 1000)),
    svg("text", { x: width, y: height - 5, "text-anchor": "end" }, clock(end * 1000)),
    series.map(([style, column]) => svg("path", { class: style, d: line(column) })),
  );
  return [legend(names), picture];
}

function ticksAround(values) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const step = roundBelow(Math.max((high - low) * 0.8, 1));
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step + 0);
}
