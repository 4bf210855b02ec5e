// The links, and their legend. They go on a canvas, as there may be thousands.

import { pathOf } from "./curves.js";
import { $, changeDetector, html, setText } from "./dom.js";
import { count } from "./format.js";

// The bits are those of cacd_node/overlay/topology.py.
const KINDS = [
  { name: "ring", bit: 1, meaning: "Between segments that touch" },
  { name: "left", bit: 2, meaning: "From x to x/2; a backward link at its other end" },
  { name: "right", bit: 4, meaning: "From x to (x+1)/2; a backward link at its other end" },
  { name: "direct", bit: 16, meaning: "Added for a pair that talks a lot" },
  { name: "bridge", bit: 32, zoned: true, meaning: "Between two public zones" },
  { name: "uplink", bit: 64, zoned: true, meaning: "From a site to a public relay" },
  { name: "home", bit: 64, zoned: true, meaning: "From a leaf to one of its homes" },
];
const darkScheme = matchMedia("(prefers-color-scheme: dark)");
const changed = changeDetector();

export function setUpKinds(redraw) {
  for (const kind of KINDS) {
    kind.box = html("input", { type: "checkbox", checked: "", name: kind.name });
    kind.count = html("span", { class: "muted" });
    const key = html("i", { class: "key", "--ink": `var(--${kind.name})` });
    kind.label = html("label", { title: kind.meaning }, kind.box, key, kind.name, kind.count);
    $("#kinds").append(kind.label);
  }
  $("#kinds").addEventListener("change", redraw);
  darkScheme.addEventListener("change", redraw);
}

/** An uplink has the bit of a home link. */
const is = (link, kind) => link.kinds & kind.bit && link.isUplink === (kind.name === "uplink");

/** A link can be of several kinds. It is drawn as the first that is switched on. */
export const kindOf = (link) => KINDS.find((kind) => kind.box.checked && is(link, kind));

export function drawLinks({ links, epoch, fingerprint, states, zones }, map, width, height) {
  const switches = KINDS.map((kind) => kind.box.checked);
  const looks = [width, height, map.radius, switches, darkScheme.matches, devicePixelRatio];
  if (!changed(fingerprint, epoch, links.length, zones && [zones, states], looks)) return;

  const canvas = $("#ring canvas");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  // The more links, the fainter each, so that a crowd shows its pattern and not a blot.
  const drawn = links.filter((link) => kindOf(link) && map.holds(link.a) && map.holds(link.b));
  for (const kind of KINDS) {
    // Each zoned kind fades by itself, so that a crowd of leaves hides no bridge or ring.
    const isAlike = (other) => (kind.zoned ? other === kind : !other.zoned);
    const crowd = drawn.map(kindOf).filter(isAlike).length * (kind.zoned ? 2 : 1);
    const strength = Math.min(0.85, Math.max(5, map.radius / 32) / Math.sqrt(crowd));
    pen.lineWidth = crowd < 60 ? 1.6 : crowd < 1000 ? 1 : 0.7;
    // Direct links run between the zones too, and there are more of them than bridges.
    pen.globalAlpha = Math.max(0.05, zones && kind.name === "direct" ? strength / 2 : strength);
    kind.label.hidden = Boolean(kind.zoned && !zones);
    setText(kind.count, count(links.filter((link) => is(link, kind)).length));
    pen.strokeStyle = getComputedStyle(canvas).getPropertyValue(`--${kind.name}`);
    for (const link of drawn) {
      if (kindOf(link) === kind) pen.stroke(new Path2D(pathOf(map.curve(link.a, link.b))));
    }
  }
}
