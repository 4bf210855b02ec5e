// Names around the ring: as many as fit, the most wanted first.

import { svg } from "./dom.js";
import { shortened } from "./format.js";
import { apart, middle } from "./ring-geometry.js";

const LETTER = 6.6; // pixels, on average
const LINE = 12;
const OFFSET = 9;
const UPRIGHT_GAP = 0.055; // of the ring: names this far apart need not be turned

export class Labels {
  constructor(ring, width) {
    const longest = Math.max(0, ...ring.map((peer) => peer.name.length));
    this.letters = Math.min(longest, width < 480 ? 8 : 13);
    this.margin = this.letters * LETTER + OFFSET + 6;
    this.upright = ring.every(
      (peer, index) => ring.length < 2 || apart(middle(peer), middle(ring.at(index - 1))) > UPRIGHT_GAP,
    );
  }

  /** `wanted` holds [peer, class] in order of priority. */
  draw(wanted, geometry) {
    const taken = [];
    const labels = [];
    for (const [peer, style] of wanted) {
      const position = middle(peer);
      if (taken.some((other) => apart(position, other) < LINE * geometry.pixel)) continue;
      taken.push(position);
      const place = this.#place(position, geometry);
      labels.push(svg("text", { class: style, ...place }, shortened(peer.name, this.letters)));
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
