// Bézier curves, each a list of three or four points.

export const between = ([x0, y0], [x1, y1], t) => [x0 + t * (x1 - x0), y0 + t * (y1 - y0)];

export const distance = ([x0, y0], [x1, y1]) => Math.hypot(x1 - x0, y1 - y0);

export const pathOf = ([start, ...rest]) =>
  `M${start}${rest.length === 2 ? "Q" : "C"}${rest.join(" ")}`;

/** Two points on the tangent at `t`, by de Casteljau's algorithm. */
function tangent(points, t) {
  if (points.length === 2) return points;
  const fewer = points.slice(1).map((point, index) => between(points[index], point, t));
  return tangent(fewer, t);
}

export const along = (curve, t) => between(...tangent(curve, t), t);

/** A transform that puts an arrowhead on a curve. */
export function heading(curve, t) {
  const [[x0, y0], [x1, y1]] = tangent(curve, t);
  return `translate(${along(curve, t)}) rotate(${(Math.atan2(y1 - y0, x1 - x0) * 180) / Math.PI})`;
}
