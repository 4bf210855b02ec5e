// Where things lie on a drawn ring. A position is in [0, 1), clockwise from the top.

const TURN = 2 * Math.PI;

export const middle = (peer) => (peer.start + peer.length / 2) % 1;

export function apart(a, b) {
  const gap = Math.abs(a - b) % 1;
  return Math.min(gap, 1 - gap);
}

export class Geometry {
  constructor(x, y, outer, thickness = Math.min(18, outer / 9)) {
    this.x = x;
    this.y = y;
    this.outer = outer;
    this.inner = outer - thickness;
    this.pixel = 1 / (TURN * this.outer); // as a share of the ring
  }

  point(position, radius) {
    const angle = TURN * position;
    return [this.x + radius * Math.sin(angle), this.y - radius * Math.cos(angle)];
  }

  polar(x, y) {
    const position = (Math.atan2(x - this.x, this.y - y) / TURN + 1) % 1;
    return { position, radius: Math.hypot(x - this.x, y - this.y) };
  }

  /** A segment's outline. The gap to its neighbours narrows with it, so it stays to scale. */
  band({ start, length }) {
    const gap = Math.min(0.75 * this.pixel, length / 8);
    const [first, half, last] = [start + gap, start + length / 2, start + length - gap];
    // It takes two halves, because one arc cannot be a whole circle.
    const arc = (to, radius, sweep) =>
      `A${radius},${radius} 0 0 ${sweep} ${this.point(to, radius)}`;
    const { outer, inner } = this;
    return (
      `M${this.point(first, outer)}${arc(half, outer, 1)}${arc(last, outer, 1)}` +
      `L${this.point(last, inner)}${arc(half, inner, 0)}${arc(first, inner, 0)}Z`
    );
  }

  /** The start, control point and end of a link. The farther it goes, the deeper it dips. */
  curve(a, b) {
    const [from, to, radius] = [middle(a), middle(b), this.inner - 2];
    const span = apart(from, to);
    const between = Math.abs(from - to) > 0.5 ? (from + to + 1) / 2 : (from + to) / 2;
    const depth = radius * 0.95 * (1 - 2 * span) ** 1.6;
    return [this.point(from, radius), this.point(between, depth), this.point(to, radius)];
  }
}
