// Where things lie in a flat overlay: on one ring that fills the figure.
// ring.js draws from this or from a ZoneMap, which has the same members.

import { Geometry, apart, middle } from "./ring-geometry.js";
import { Labels } from "./ring-labels.js";

const REACH = 24; // pixels inside the band from which the pointer still takes a peer

export class FlatMap {
  caption = "Segments to scale, clockwise from 0 at the top. A stronger shade relays more.";
  arrowAt = 0.5;
  #ring;
  #labels;

  constructor({ ring }, width, height) {
    this.peers = ring;
    this.#labels = new Labels(ring, width);
    const outer = Math.max(40, Math.min(width, height) / 2 - this.#labels.margin);
    this.#ring = new Geometry(width / 2, height / 2, outer);
    this.radius = this.#ring.inner;
  }

  holds = () => true;
  backdrop = () => [];
  shape = (peer) => this.#ring.band(peer);
  curve = (a, b) => this.#ring.curve(a, b);
  alarm = (peer) => this.#ring.point(middle(peer), this.#ring.outer + 4);
  labels = (wanted) => this.#labels.draw(wanted, this.#ring);

  at(x, y) {
    const { position, radius } = this.#ring.polar(x, y);
    if (radius < this.#ring.inner - REACH) return null;
    if (radius > this.#ring.outer + this.#labels.margin) return null;
    const beyondEdge = (peer) => apart(position, middle(peer)) - peer.length / 2;
    return this.peers.reduce((a, b) => (beyondEdge(b) < beyondEdge(a) ? b : a)).name;
  }
}
