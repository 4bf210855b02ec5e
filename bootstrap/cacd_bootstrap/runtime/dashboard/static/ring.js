// The rings: segments to scale, shaded by relay load, with the chosen peer's links or the route.

import { heading, pathOf } from "./curves.js";
import { $, setText, svg } from "./dom.js";
import { figure } from "./figure.js";
import { FlatMap } from "./flat-map.js";
import { percent, plural, rate } from "./format.js";
import { drawLinks, kindOf, setUpKinds } from "./ring-links.js";
import { chosenNames, pick, state } from "./state.js";
import { ZoneMap } from "./zone-map.js";

const ARROWHEAD = "M9,0L-6,7L-3,0L-6,-7Z";

let map, byImportance;

export function setUpRing() {
  const at = (x, y) => map.at(x, y);
  setUpKinds(figure("ring", { draw, drawCursor, at, moved, activate: pick }));
}

function draw(width, height) {
  const { mostRelayed, zones } = state.overlay;
  setText($("#ring-title"), zones ? "Zones" : "Ring");
  map = new (zones ? ZoneMap : FlatMap)(state.overlay, width, height);
  const share = (peer) => peer.length ?? 0;
  byImportance = [...map.peers].sort((a, b) => share(b) - share(a) || b.degree - a.degree);
  drawLinks(state.overlay, map, width, height);
  const segments = map.peers.map((peer) =>
    svg("path", {
      class: peer.role === "leaf" ? "leaf" : "segment",
      d: map.shape(peer),
      "data-name": peer.name,
      "data-state": peer.state,
      "--load": `${100 * Math.sqrt(peer.relay / mostRelayed)}%`,
    }),
  );
  // A segment may be thinner than a pixel, and its fault must still be seen.
  const alarms = map.peers
    .filter((peer) => !isUp(peer))
    .map((peer) => dot(map.alarm(peer), { class: "alarm", "data-state": peer.state }));
  $("#segments").replaceChildren(...map.backdrop(), ...segments, ...alarms);
  return map.peers.length > 0;
}

const isUp = (peer) => peer.state === "up";

const dot = ([cx, cy], attributes) => svg("circle", { cx, cy, r: 3, ...attributes });

function drawCursor(name) {
  const { members } = state.overlay;
  const path = state.route?.path;
  const pointed = map.peers.find((peer) => peer.name === name);
  const named = path ?? [...chosenNames()].flatMap((each) => members.get(each) ?? []);
  const chosen = named.filter(map.holds);
  const centre = pointed ?? (path ? null : chosen[0]);
  const links = state.overlay.links
    .filter((link) => (link.a === centre || link.b === centre) && kindOf(link))
    .filter((link) => map.holds(link.a) && map.holds(link.b));

  $("#ring").classList.toggle("focused", Boolean(centre || path));
  $("#highlights").replaceChildren(
    ...links.map((link) => {
      const ink = `var(--${kindOf(link).name})`;
      return svg("path", { class: "link", d: pathOf(map.curve(link.a, link.b)), "--ink": ink });
    }),
    ...chosen.map((peer) => svg("path", { class: "outline chosen", d: map.shape(peer) })),
    ...(pointed ? [svg("path", { class: "outline", d: map.shape(pointed) })] : []),
    ...(path ? drawRoute(path) : []),
  );
  const wanted = [
    ...(pointed ? [[pointed, chosenNames().has(name) ? "chosen" : "pointed"]] : []),
    ...chosen.map((peer) => [peer, "chosen"]),
    ...byImportance.filter((peer) => !isUp(peer)).map((peer) => [peer, "troubled"]),
    ...links.map(({ a, b }) => [a === centre ? b : a, "strong"]),
    ...byImportance.map((peer) => [peer, ""]),
  ];
  $("#ring-labels").replaceChildren(...map.labels(wanted));
  return centre ? describe(centre) : map.caption;
}

function drawRoute(path) {
  const hops = path.slice(1).map((step, index) => [path[index], step]);
  const curves = hops.filter((hop) => hop.every(map.holds)).map((hop) => map.curve(...hop));
  const ends = curves.flatMap((curve) => [curve[0], curve.at(-1)]);
  return [
    ...curves.map((curve) => svg("path", { class: "halo", d: pathOf(curve) })),
    ...curves.map((curve) => svg("path", { class: "hop", d: pathOf(curve) })),
    ...curves.map((curve) =>
      svg("path", { class: "arrow", d: ARROWHEAD, transform: heading(curve, map.arrowAt) }),
    ),
    ...ends.map((end) => dot(end, { r: 4 })),
  ];
}

const describe = (peer) =>
  [
    peer.name,
    peer.state,
    peer.trouble,
    state.overlay.zones && peer.zone && `${peer.role} in ${peer.zone}`,
    `cw:${peer.codeword}`,
    peer.length && `${percent(peer.length)} of the ring`,
    plural(peer.degree, "link"),
    peer.length && `relays ${rate(peer.relay)}/s`,
  ]
    .filter(Boolean)
    .join(" · ");

function moved(name, dx, dy) {
  const { peers } = map;
  const index = peers.findIndex((peer) => peer.name === (name ?? state.from));
  return peers.at(index < 0 ? 0 : (index + dx + dy) % peers.length).name;
}
