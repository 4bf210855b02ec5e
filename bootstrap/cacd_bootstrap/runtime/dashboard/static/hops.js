// Measured hops over time, against the prediction and H + 2, with the epochs marked.

import { $, svg } from "./dom.js";
import { clamp, figure } from "./figure.js";
import { clock, decimal, rate } from "./format.js";
import { state } from "./state.js";

const MARGIN = { left: 28, right: 42, top: 8, bottom: 20 };
const LEVELS = [1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128];
const TIME_STEPS = [10, 15, 30, 60, 120, 300, 600, 900, 1800];
const SHORTEST_SPAN = 60;
const SERIES = ["reference", "measured", "predicted"];

let samples, x, y, plot;

export function setUpHops() {
  $("#span").addEventListener("change", figure("hops", { draw, drawCursor, at, moved }));
}

function draw(width, height) {
  const now = state.overlay.time;
  const span = Number($("#span :checked").value);
  samples = state.overlay.samples.map(annotated).filter((sample) => sample.time >= now - span);
  const values = samples.flatMap((sample) => SERIES.flatMap((name) => sample[name] ?? []));
  if (!values.length) return false;

  const start = Math.min(samples[0].time, now - SHORTEST_SPAN);
  const highest = Math.max(...values);
  const ceiling = LEVELS.find((level) => level > highest) ?? highest;
  plot = { ...MARGIN, right: width - MARGIN.right, bottom: height - MARGIN.bottom };
  x = (time) => plot.left + ((plot.right - plot.left) * (time - start)) / (now - start);
  // A linear scale would flatten the hops far below H + 2. One hop lies just off the floor.
  const floor = plot.bottom - 10;
  y = (hops) => floor - ((floor - plot.top) * Math.log(Math.max(1, hops))) / Math.log(ceiling);

  $("#hops-plot").replaceChildren(
    ...LEVELS.filter((level) => level <= ceiling).flatMap(drawLevel),
    ...drawTimes(start, now),
    ...samples.filter((sample) => sample.event).map(drawEvent),
    ...SERIES.map((name) => svg("path", { class: name, d: line(name) })),
    ...drawLatest(samples.at(-1)),
  );
  return true;
}

function annotated(sample, index, all) {
  const before = all[index - 1] ?? sample;
  const replanned = sample.layout !== before.layout && before.peers > 0;
  return {
    ...sample,
    reference: sample.entropy === null ? null : sample.entropy + 2,
    event: replanned ? "replan" : sample.epoch !== before.epoch ? "epoch" : null,
  };
}

const drawLevel = (level) => [
  svg("line", { class: "grid", x1: plot.left, x2: plot.right, y1: y(level), y2: y(level) }),
  svg("text", { x: plot.left - 6, y: y(level), "text-anchor": "end" }, level),
];

function drawTimes(start, end) {
  const step = TIME_STEPS.find((each) => x(start + each) - x(start) >= 80) ?? 3600;
  const labels = [];
  for (let time = Math.ceil(start / step) * step; time <= end; time += step) {
    const text = step < 60 ? clock(time) : clock(time).slice(0, 5);
    labels.push(svg("text", { x: x(time), y: plot.bottom + 12, "text-anchor": "middle" }, text));
  }
  return labels;
}

function drawEvent({ time, event }) {
  const y1 = event === "replan" ? plot.top : plot.bottom - 4;
  return svg("line", { class: event, x1: x(time), x2: x(time), y1, y2: plot.bottom });
}

/** The line breaks where there was no traffic. An empty step makes a lone sample a dot. */
function line(name) {
  const steps = samples.map((sample, index) => {
    if (sample[name] === null) return "";
    const point = `${x(sample.time)},${y(sample[name])}`;
    return samples[index - 1]?.[name] == null ? `M${point}h0` : `L${point}`;
  });
  return steps.join("");
}

const drawLatest = (sample) =>
  ["reference", "measured"]
    .filter((name) => sample[name] !== null)
    .map((name) => {
      const place = { x: plot.right + 6, y: y(sample[name]) };
      const style = name === "measured" ? "strong" : "";
      return svg("text", { class: style, ...place }, decimal(sample[name]));
    });

function drawCursor(time) {
  const sample = samples.find((each) => each.time === time);
  $("#hops-cursor").replaceChildren();
  if (!sample) return "The prediction routes the same messages with every link up.";
  const cx = x(time);
  $("#hops-cursor").append(
    svg("line", { class: "cursor", x1: cx, x2: cx, y1: plot.top, y2: plot.bottom }),
    ...SERIES.filter((name) => sample[name] !== null).map((name) =>
      svg("circle", { class: name, cx, cy: y(sample[name]), r: 4 }),
    ),
  );
  return [
    clock(time),
    `measured ${decimal(sample.measured)}`,
    `predicted ${decimal(sample.predicted)}`,
    `H + 2 = ${decimal(sample.reference)}`,
    `${rate(sample.rate)}/s`,
    `${sample.event === "replan" ? "re-plan, " : ""}epoch ${sample.epoch}`,
  ].join(" · ");
}

function at(pointer) {
  const distance = (sample) => Math.abs(x(sample.time) - pointer);
  return samples.reduce((a, b) => (distance(b) < distance(a) ? b : a)).time;
}

function moved(time, dx, dy) {
  const index = samples.findIndex((sample) => sample.time === time);
  return samples.at(index < 0 ? -1 : clamp(index + dx + dy, 0, samples.length - 1)).time;
}
