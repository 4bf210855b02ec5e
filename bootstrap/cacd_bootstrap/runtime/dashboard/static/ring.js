// The ring: segments to scale, shaded by relay load, with the chosen peer's links or the route.

import { $, svg } from "./dom.js";
import { figure } from "./figure.js";
import { percent, plural, rate } from "./format.js";
import { Geometry, apart, middle } from "./ring-geometry.js";
import { Labels } from "./ring-labels.js";
import { drawLinks, kindOf, setUpKinds } from "./ring-links.js";
import { chosenNames, pick, state } from "./state.js";

const REACH = 24; // pixels inside the band from which the pointer still takes a peer
const ARROWHEAD = "M9,0L-6,7L-3,0L-6,-7Z";
const CAPTION = "Segments to scale, clockwise from 0 at the top. A stronger shade relays more.";

let geometry, labels, byImportance;

export function setUpRing() {
  setUpKinds(figure("ring", { draw, drawCursor, at, moved, activate: pick }));
}

function draw(width, height) {
  const { ring, mostRelayed } = state.overlay;
  labels = new Labels(ring, width);
  geometry = new Geometry(width, height, labels.margin);
  byImportance = [...ring].sort((a, b) => b.length - a.length || b.degree - a.degree);
  drawLinks(state.overlay, geometry);
  const segments = ring.map((peer) =>
    svg("path", {
      class: "segment",
      d: geometry.band(peer),
      "data-name": peer.name,
      "data-state": peer.state,
      "--load": `${100 * Math.sqrt(peer.relay / mostRelayed)}%`,
    }),
  );
  // A segment may be thinner than a pixel, and its fault must still be seen.
  const alarms = ring
    .filter((peer) => !isUp(peer))
    .map((peer) => dot(peer, geometry.outer + 4, { class: "alarm", "data-state": peer.state }));
  $("#segments").replaceChildren(...segments, ...alarms);
  return ring.length > 0;
}

const isUp = (peer) => peer.state === "up";

function dot(peer, radius, attributes) {
  const [cx, cy] = geometry.point(middle(peer), radius);
  return svg("circle", { cx, cy, r: 3, ...attributes });
}

function drawCursor(name) {
  const { members } = state.overlay;
  const path = state.route?.path;
  const pointed = members.get(name);
  const chosen = path ?? [...chosenNames()].flatMap((each) => members.get(each) ?? []);
  const centre = pointed ?? (path ? null : chosen[0]);
  const links = state.overlay.links.filter(
    (link) => (link.a === centre || link.b === centre) && kindOf(link),
  );

  $("#ring").classList.toggle("focused", Boolean(centre || path));
  $("#highlights").replaceChildren(
    ...links.map((link) => {
      const ink = `var(--${kindOf(link).name})`;
      return svg("path", { class: "link", d: geometry.chord(link.a, link.b), "--ink": ink });
    }),
    ...chosen.map((peer) => svg("path", { class: "outline chosen", d: geometry.band(peer) })),
    ...(pointed ? [svg("path", { class: "outline", d: geometry.band(pointed) })] : []),
    ...(path ? drawRoute(path) : []),
  );
  const wanted = [
    ...(pointed ? [[pointed, chosenNames().has(name) ? "chosen" : "strong"]] : []),
    ...chosen.map((peer) => [peer, "chosen"]),
    ...byImportance.filter((peer) => !isUp(peer)).map((peer) => [peer, "troubled"]),
    ...links.map(({ a, b }) => [a === centre ? b : a, "strong"]),
    ...byImportance.map((peer) => [peer, ""]),
  ];
  $("#ring-labels").replaceChildren(...labels.draw(wanted, geometry));
  return centre ? describe(centre) : CAPTION;
}

function drawRoute(path) {
  const hops = path.slice(1).map((step, index) => [path[index], step]);
  return [
    ...hops.map((hop) => svg("path", { class: "halo", d: geometry.chord(...hop) })),
    ...hops.map((hop) => svg("path", { class: "hop", d: geometry.chord(...hop) })),
    ...hops.map((hop) =>
      svg("path", { class: "arrow", d: ARROWHEAD, transform: geometry.halfway(...hop) }),
    ),
    ...path.map((step) => dot(step, geometry.inner - 2, { r: 4 })),
  ];
}

const describe = (peer) =>
  [
    peer.name,
    peer.state,
    `cw:${peer.codeword}`,
    `${percent(peer.length)} of the ring`,
    plural(peer.degree, "link"),
    `relays ${rate(peer.relay)}/s`,
  ].join(" · ");

function at(x, y) {
  const { position, radius } = geometry.polar(x, y);
  if (radius < geometry.inner - REACH || radius > geometry.outer + labels.margin) return null;
  const beyondEdge = (peer) => apart(position, middle(peer)) - peer.length / 2;
  return state.overlay.ring.reduce((a, b) => (beyondEdge(b) < beyondEdge(a) ? b : a)).name;
}

function moved(name, dx, dy) {
  const { ring } = state.overlay;
  const index = ring.findIndex((peer) => peer.name === (name ?? state.from));
  return ring.at(index < 0 ? 0 : (index + dx + dy) % ring.length).name;
}
