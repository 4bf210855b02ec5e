// The demand: a row for each busy sender, a column for each busy receiver, and their totals.

import { $, setText, svg } from "./dom.js";
import { clamp, figure } from "./figure.js";
import { abbreviator, byName, percent } from "./format.js";
import { choose, state } from "./state.js";

const LETTERS = 13;
const LETTER = 6; // pixels, on average
const LINE = 9.5;
const TOTALS = 26; // the length of the longest bar
const LARGEST_CELL = 64;
const COLOUR_RANGE = 1000; // from the heaviest pair down to the faintest colour

let rows, columns, short, grid;

export function setUpHeatMap() {
  const activate = ({ src, dst }) => choose(src, dst);
  const redraw = figure("heat", { draw, drawCursor, at, moved, activate });
  $("#heat-order").addEventListener("change", redraw);
}

function ordered(peers) {
  const indexed = peers.map((peer, index) => ({ ...peer, index }));
  const alphabetical = $("#heat-order :checked").value === "name";
  return alphabetical ? indexed.sort((a, b) => byName(a.name, b.name)) : indexed;
}

const shareOf = (row, column) => state.overlay.demand.cells[row.index][column.index];

function draw(width, height) {
  const { senders, receivers, cells } = state.overlay.demand;
  const shares = cells.flat().filter(Boolean);
  $("#heat-scale").hidden = !shares.length;
  if (!shares.length) return false;
  [rows, columns] = [ordered(senders), ordered(receivers)];
  short = abbreviator([...rows, ...columns].map((peer) => peer.name), LETTERS);
  grid = fit(width, height);

  const most = Math.max(...shares);
  const least = clamp(Math.min(...shares), most / COLOUR_RANGE, most / 10);
  const warmth = (share) => Math.max(0, Math.log(share / least) / Math.log(most / least));
  setText($("#heat-scale :first-child"), percent(least));
  setText($("#heat-scale :last-child"), percent(most));
  $("#heat-plot").replaceChildren(
    svg("rect", { class: "ground", ...box(0, 0, rows.length, columns.length) }),
    ...rows.flatMap((row, r) =>
      columns.flatMap((column, c) => {
        const share = shareOf(row, column);
        return share ? drawCell(r, c, warmth(share)) : [];
      }),
    ),
    ...rows.flatMap(drawSender),
    ...columns.flatMap(drawReceiver),
  );
  return true;
}

function fit(width, height) {
  const room = (peers) => LETTER * Math.max(...peers.map((peer) => short(peer.name).length));
  const [left, top] = [room(rows) + 10, room(columns) * 0.87 + 12];
  const across = Math.min(LARGEST_CELL, (width - left - TOTALS - 6) / columns.length);
  const down = Math.min(LARGEST_CELL, (height - top - TOTALS / 2 - 4) / rows.length);
  const spareWidth = width - left - TOTALS - 6 - across * columns.length;
  const spareHeight = height - top - TOTALS / 2 - 4 - down * rows.length;
  return { left: left + spareWidth / 2, top: top + spareHeight / 2, across, down };
}

const box = (r, c, high = 1, wide = 1) => ({
  x: grid.left + c * grid.across,
  y: grid.top + r * grid.down,
  width: wide * grid.across,
  height: high * grid.down,
});

function drawCell(r, c, warmth) {
  const [half, mix] = warmth < 0.5 ? ["low", 2 * warmth] : ["high", 2 * warmth - 1];
  return svg("rect", { class: `cell ${half}`, ...box(r, c), "--mix": `${100 * mix}%` });
}

/** Where the cells are smaller than a line of text, only every second or third has a label. */
const hasLabel = (index, size) => index % Math.ceil(LINE / size) === 0;

const drawTotal = (place) => svg("rect", { class: "total", ...place });

function drawSender({ name, share }, r) {
  const { x, y, height } = box(r, columns.length);
  const width = (TOTALS * share) / state.overlay.demand.senders[0].share;
  const bar = drawTotal({ x: x + 4, y: y + 1, width, height: Math.max(1, height - 2) });
  if (!hasLabel(r, height)) return bar;
  const place = { x: grid.left - 6, y: y + height / 2, "text-anchor": "end" };
  return [bar, svg("text", { class: "sender", ...place }, short(name))];
}

function drawReceiver({ name, share }, c) {
  const { x, y, width } = box(rows.length, c);
  const height = ((TOTALS / 2) * share) / state.overlay.demand.receivers[0].share;
  const bar = drawTotal({ x: x + 1, y: y + 4, width: Math.max(1, width - 2), height });
  if (!hasLabel(c, width * 0.8)) return bar;
  const transform = `translate(${x + width / 2} ${grid.top - 6}) rotate(-60)`;
  return [bar, svg("text", { class: "receiver", transform }, short(name))];
}

const find = (pair) => [
  rows.findIndex((row) => row.name === pair?.src),
  columns.findIndex((column) => column.name === pair?.dst),
];

function drawCursor(pair) {
  const layer = $("#heat-cursor");
  layer.replaceChildren();
  const chosen = find({ src: state.from, dst: state.to });
  if (!chosen.includes(-1)) {
    layer.append(svg("rect", { class: "outline chosen", ...box(...chosen) }));
  }
  const [r, c] = find(pair);
  if (r < 0 || c < 0) return caption();
  layer.append(
    svg("rect", { class: "guide", ...box(r, 0, 1, columns.length) }),
    svg("rect", { class: "guide", ...box(0, c, rows.length, 1) }),
    svg("rect", { class: "outline", ...box(r, c) }),
  );
  return [
    `${pair.src} → ${pair.dst}: ${percent(shareOf(rows[r], columns[c]))} of the demand`,
    `row ${percent(rows[r].share)}`,
    `column ${percent(columns[c].share)}`,
  ].join(" · ");
}

function caption() {
  const { cells, complete } = state.overlay.demand;
  if (complete) return "Shares of recent messages, on a log scale. The bars are each peer's total.";
  const shown = percent(cells.flat().reduce((sum, share) => sum + share));
  const size = `${rows.length} × ${columns.length}`;
  return `The busiest ${size} peers: ${shown} of recent messages, on a log scale.`;
}

function at(x, y) {
  const row = rows[Math.floor((y - grid.top) / grid.down)];
  const column = columns[Math.floor((x - grid.left) / grid.across)];
  return row && column ? { src: row.name, dst: column.name } : null;
}

function moved(pair, dx, dy) {
  const [r, c] = find(pair);
  const step = (peers, index, by) => peers[index < 0 ? 0 : clamp(index + by, 0, peers.length - 1)];
  return { src: step(rows, r, dy).name, dst: step(columns, c, dx).name };
}
