// Shares the figure out among the zones: the public ones inside, and the sites round them.
// Places depend on no measurement, so the picture holds still while round trips change.

import { distance } from "./curves.js";

const TURN = 2 * Math.PI;
const SMALLEST = 10; // pixels of radius; below it, cells may overlap
const STEPS = 360; // in which an ellipse is measured
// The inner ellipse's axes as shares of the outer's: the long one, then the short one.
const INNER_SCALES = [[0.5, 1], [0.4, 1], [0.6, 0.6], [0.5, 0.5], [0.4, 0.4]];

/** Returns each zone's centre, and the largest radius at which no two cells overlap. */
export function layOut(zones, uplinks, width, height) {
  const hubs = zones.filter((zone) => !zone.outside);
  const rim = zones.filter((zone) => zone.outside);
  const ranks = new Map(rim.map((zone) => [zone, firstLinked(hubs, zone, uplinks)]));
  rim.sort((a, b) => ranks.get(a) - ranks.get(b));

  for (let radius = Math.min(width, height) / 2; ; radius *= 0.96) {
    const ellipse = (count, [long, short] = [1, 1]) => {
      const across = (width < height ? short : long) * (width / 2 - radius);
      const down = (width < height ? long : short) * (height / 2 - radius);
      return spread(count, across, down).map(([x, y]) => [width / 2 + x, height / 2 + y]);
    };
    // One site cannot surround anything, so it shares the ellipse of the public zones.
    const isNested = rim.length > 1;
    const outer = ellipse(isNested ? rim.length : zones.length);
    const inners = isNested ? INNER_SCALES.map((scale) => ellipse(hubs.length, scale)) : [[]];
    const inner = inners.find((each) => leastGap([...each, ...outer]) >= 2 * radius);
    if (inner || radius < SMALLEST) {
      const points = [...(inner ?? inners[0])];
      points.push(...turned(outer, isNested ? rim.map((zone) => points[ranks.get(zone)]) : []));
      return { radius, centres: new Map([...hubs, ...rim].map((zone, at) => [zone, points[at]])) };
    }
  }
}

function firstLinked(hubs, site, uplinks) {
  const own = uplinks.filter(({ a, b }) => a.zone === site.name || b.zone === site.name);
  return hubs.findIndex(({ name }) => own.some(({ a, b }) => a.zone === name || b.zone === name));
}

/** Points at equal distances along an ellipse, or its centre if there is only one. */
function spread(count, across, down) {
  if (count === 1) return [[0, 0]];
  // Most counts fit best from the end of the long axis, but three make a better triangle.
  const first = (across < down ? 0.25 : 0) + (count === 3 ? 0.25 : 0);
  const outline = Array.from({ length: STEPS + 1 }, (_, step) => {
    const angle = TURN * (first + step / STEPS);
    return [-across * Math.cos(angle), -down * Math.sin(angle)];
  });
  let length = 0;
  const lengths = outline.map((point, at) => (length += at && distance(outline[at - 1], point)));
  const pointAt = (share) => outline[lengths.findIndex((each) => each >= share * length)];
  return Array.from({ length: count }, (_, index) => pointAt(index / count));
}

const leastGap = (points) =>
  Math.min(...points.flatMap((a, at) => points.slice(0, at).map((b) => distance(a, b))));

/** The rotation of `points` that brings each nearest to its goal, where it has one. */
function turned(points, goals) {
  const turns = points.map((_, by) => [...points.slice(by), ...points.slice(0, by)]);
  const cost = (turn) =>
    turn.reduce((sum, point, at) => sum + (goals[at] ? distance(point, goals[at]) ** 2 : 0), 0);
  return turns.reduce((a, b) => (cost(b) < cost(a) ? b : a), points);
}
