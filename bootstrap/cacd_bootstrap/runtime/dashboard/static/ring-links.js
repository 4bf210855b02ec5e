// The links inside the ring, and their legend. They go on a canvas, as there may be thousands.

import { $, changeDetector, html, setText } from "./dom.js";
import { count } from "./format.js";

// The bits are those of cacd_node/overlay/topology.py.
const KINDS = [
  { name: "ring", bit: 1, meaning: "Between segments that touch" },
  { name: "left", bit: 2, meaning: "From x to x/2; a backward link at its other end" },
  { name: "right", bit: 4, meaning: "From x to (x+1)/2; a backward link at its other end" },
  { name: "direct", bit: 16, meaning: "Added for a pair that talks a lot" },
];
const darkScheme = matchMedia("(prefers-color-scheme: dark)");
const changed = changeDetector();

export function setUpKinds(redraw) {
  for (const kind of KINDS) {
    kind.box = html("input", { type: "checkbox", checked: "", name: kind.name });
    kind.count = html("span", { class: "muted" });
    const key = html("i", { class: "key", "--ink": `var(--${kind.name})` });
    const label = html("label", { title: kind.meaning }, kind.box, key, kind.name, kind.count);
    $("#kinds").append(label);
  }
  $("#kinds").addEventListener("change", redraw);
  darkScheme.addEventListener("change", redraw);
}

/** A link can be of several kinds. It is drawn as the first that is switched on. */
export const kindOf = (link) => KINDS.find((kind) => kind.box.checked && link.kinds & kind.bit);

export function drawLinks({ links, epoch, fingerprint }, geometry) {
  const switches = KINDS.map((kind) => kind.box.checked);
  const looks = [geometry, switches, darkScheme.matches, devicePixelRatio];
  if (!changed(fingerprint, epoch, links.length, looks)) return;

  const canvas = $("#ring canvas");
  canvas.width = 2 * geometry.x * devicePixelRatio;
  canvas.height = 2 * geometry.y * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  // The more links, the fainter each, so that a crowd shows its pattern and not a blot.
  const drawn = links.filter(kindOf);
  const strength = Math.min(0.85, Math.max(5, geometry.inner / 32) / Math.sqrt(drawn.length));
  pen.lineWidth = drawn.length < 60 ? 1.6 : drawn.length < 1000 ? 1 : 0.7;
  pen.globalAlpha = Math.max(0.05, strength);
  for (const kind of KINDS) {
    setText(kind.count, count(links.filter((link) => link.kinds & kind.bit).length));
    pen.strokeStyle = getComputedStyle(canvas).getPropertyValue(`--${kind.name}`);
    for (const link of drawn) {
      if (kindOf(link) === kind) pen.stroke(new Path2D(geometry.chord(link.a, link.b)));
    }
  }
}
