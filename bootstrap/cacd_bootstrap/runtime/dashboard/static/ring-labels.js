// Names around the ring: as many as fit, the most wanted first.

import { svg } from "./dom.js";
import { abbreviator } from "./format.js";
import { apart, middle } from "./ring-geometry.js";

const LETTER = 6.6; // pixels, on average
const LINE = 12;
const OFFSET = 9;
const UPRIGHT_GAP = 0.055; // of the ring: names this far apart need not be turned
const CROWD = 100; // with more peers, a full circle of names would be noise

export class Labels {
  constructor(ring, width) {
    const names = ring.map((peer) => peer.name);
    this.short = abbreviator(names, width < 480 ? 9 : 13);
    const letters = Math.max(0, ...names.map((name) => this.short(name).length));
    this.margin = letters * LETTER + OFFSET + 6;
    this.crowded = ring.length > CROWD;
    const gaps = ring.map((peer, index) => apart(middle(peer), middle(ring.at(index - 1))));
    this.upright = ring.length < 2 || Math.min(...gaps) > UPRIGHT_GAP;
  }

  /** `wanted` holds [peer, class] in order of priority. */
  draw(wanted, geometry) {
    const taken = [];
    const labels = [];
    for (const [peer, style] of wanted) {
      const position = middle(peer);
      const room = (this.crowded && !style ? 4 : 1) * LINE * geometry.pixel;
      if (taken.some((other) => apart(position, other) < room)) continue;
      taken.push(position);
      const place = this.#place(position, geometry);
      labels.push(svg("text", { class: style, ...place }, this.short(peer.name)));
    }
    return labels;
  }

  #place(position, geometry) {
    const [x, y] = geometry.point(position, geometry.outer + OFFSET + (this.upright ? 3 : 0));
    const onRight = position < 0.5;
    const anchor = onRight ? "start" : "end";
    if (this.upright) return { x, y, "text-anchor": anchor };
    const degrees = 360 * position + (onRight ? -90 : 90);
    return { transform: `translate(${x} ${y}) rotate(${degrees})`, "text-anchor": anchor };
  }
}
