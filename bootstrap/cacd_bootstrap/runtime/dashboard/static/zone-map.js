// Where things lie in an overlay with zones: a ring for each, with its leaves in orbit round it.

import { along, between, distance } from "./curves.js";
import { svg } from "./dom.js";
import { abbreviator, milliseconds, plural } from "./format.js";
import { Geometry, apart, middle } from "./ring-geometry.js";
import { Lettering } from "./zone-labels.js";
import { layOut } from "./zone-layout.js";

// These are in pixels.
const LEAF = 3.5;
const LEAF_SPACING = 26; // along the orbit, where there is room
const REACH = 14; // from a band or a leaf, within which the pointer takes it
const ROOMY = 70; // a smaller cell names only the peers that stand out

const ORBITS = 4; // for a crowd of leaves
const CROWD = 24; // peers in one zone; the names of more would hide its ring
const MAX_LABELS = 300; // that are tried at each move of the pointer

export class ZoneMap {
  caption = "A ring for each zone, dashed round a site. Dots are leaves. Times are round trips.";
  arrowAt = 0.62; // A round trip is written halfway.
  #cells = new Map(); // by the zone's name
  #leaves = new Map(); // their points, by name
  #fixed = []; // text that the pointer does not change
  #lettering;
  #overlay;
  #short;
  #isRoomy;

  constructor(overlay, width, height) {
    const zones = overlay.zones.drawn.map((zone) => ({ ...zone, outside: zone.site }));
    const homeless = overlay.ring.filter((peer) => !peer.zone).length;
    if (homeless) zones.push({ relays: 0, leaves: homeless, troubled: true, outside: true });
    const uplinks = overlay.links.filter((link) => link.isUplink);
    const { radius, centres } = layOut(zones, uplinks, width, height);
    const most = Math.max(1, ...zones.map((zone) => zone.relays));
    for (const [zone, centre] of centres) {
      const outer = radius * (0.3 + 0.24 * Math.sqrt(zone.relays / most));
      const ring = new Geometry(...centre, outer, Math.max(3, Math.min(13, outer / 5)));
      const edge = outer + radius * (zone.leaves ? 0.24 : 0.1);
      this.#cells.set(zone.name, { zone, centre, ring, edge, orbit: outer + radius * 0.15 });
    }
    this.#overlay = overlay;
    this.#lettering = new Lettering(width, height);
    this.#short = abbreviator(overlay.names, 11);
    this.#isRoomy = radius >= ROOMY;
    this.radius = radius;
    this.peers = overlay.ring.filter(this.holds);
    this.#placeLeaves();
  }

  holds = (peer) => this.#cells.has(peer.zone);
  alarm = (peer) => this.#point(peer, 4);

  /** A relay's leaves fan out over its segment, on both sides of its name. */
  #placeLeaves() {
    const broods = new Map();
    for (const leaf of this.peers.filter(isLeaf)) {
      const key = `${leaf.zone} ${leaf.home}`;
      if (!broods.has(key)) broods.set(key, []);
      broods.get(key).push(leaf);
    }
    for (const leaves of broods.values()) {
      const { ring, orbit, edge } = this.#cells.get(leaves[0].zone);
      const home = this.#overlay.members.get(leaves[0].home) ?? { start: 0, length: 1 };
      const pixel = ring.pixel * (ring.outer / orbit);
      const step = Math.min(home.length / (leaves.length + 3), LEAF_SPACING * pixel);
      const rows = Math.min(ORBITS, Math.ceil((2 * LEAF * pixel) / step));
      leaves.forEach((leaf, index) => {
        const rank = index >> 1;
        const position = middle(home) + (index % 2 ? -step : step) * (rank + 1.2);
        const lift = ((rank % rows) - (rows - 1) / 2) * ((edge - orbit) / 2);
        const size = Math.min(LEAF, this.radius / 20) / Math.sqrt(rows);
        this.#leaves.set(leaf.name, { point: ring.point(position, orbit + lift), size });
      });
    }
  }

  /** A leaf's centre, or a point that lies `beyond` the outer edge of a relay's band. */
  #point(peer, beyond) {
    const { ring, orbit } = this.#cells.get(peer.zone);
    if (!isLeaf(peer)) return ring.point(middle(peer), ring.outer + beyond);
    // A route may end at a leaf that the picture had no room for.
    return this.#leaves.get(peer.name)?.point ?? ring.point(0.5, orbit);
  }

  shape(peer) {
    if (!isLeaf(peer)) return this.#cells.get(peer.zone).ring.band(peer);
    const [[x, y], size] = [this.#point(peer), this.#leaves.get(peer.name)?.size ?? LEAF];
    const half = (way) => `a${size},${size} 0 0 1 ${2 * way * size},0`;
    return `M${x - size},${y}${half(1)}${half(-1)}Z`;
  }

  /** Links between two zones are drawn towards the line that joins them, so they form a bundle. */
  curve(a, b) {
    const [near, far] = [a, b].map((peer) => this.#cells.get(peer.zone));
    if (near === far && !isLeaf(a) && !isLeaf(b)) return near.ring.curve(a, b);
    const [start, end] = [a, b].map((peer) => this.#point(peer, -2));
    if (near === far) return [start, between(start, end, 0.5), end];
    return [start, ...[0.4, 0.6].map((t) => between(near.centre, far.centre, t)), end];
  }

  /** What lies under the peers. Call it once, before `labels`. */
  backdrop() {
    const cells = [...this.#cells.values()];
    const discs = cells.map(({ zone, centre: [cx, cy], edge }) => {
      const style = ["zone", zone.outside ? "site" : "", zone.troubled ? "troubled" : ""];
      return svg("circle", { class: style.join(" "), cx, cy, r: edge });
    });
    this.#fixed = [...cells.flatMap((cell) => this.#title(cell)), ...this.#roundTrips()];
    return discs;
  }

  #title({ zone, centre: [x, y], edge }) {
    const style = `zone-name ${zone.troubled ? "troubled" : ""}`;
    const name = abbreviator([], this.#isRoomy ? 24 : 12)(zone.name ?? "no home");
    const counts = [
      zone.site && "site",
      zone.relays && plural(zone.relays, "relay"),
      zone.leaves && plural(zone.leaves, "leaf", "leaves"),
    ];
    const facts = this.#isRoomy ? counts.filter(Boolean).join(" · ") : "";
    // Most links run through the middle of the figure, so a title goes on the far side.
    const top = y > this.#lettering.height / 2 + 1 ? y + edge + 17 : y - edge - (facts ? 26 : 10);
    return [
      ...this.#lettering.place(name, [[x, top]], { style, forced: true }),
      ...(facts ? this.#lettering.place(facts, [[x, top + 14]], { forced: true }) : []),
    ];
  }

  #roundTrips() {
    const key = (...names) => names.sort().join(" ");
    const bundles = new Map(
      this.#overlay.links
        .filter(({ a, b }) => a.zone !== b.zone && !isLeaf(a) && !isLeaf(b))
        .filter((link) => !link.isDirect)
        .map(({ a, b }) => [key(a.zone, b.zone), [a, b]]),
    );
    return this.#overlay.zones.round_trips.flatMap(([a, b, seconds]) => {
      const ends = bundles.get(key(a, b));
      if (!ends) return [];
      const spots = [0.5, 0.4, 0.6, 0.3, 0.7].map((t) => along(this.curve(...ends), t));
      const isClear = (spot) =>
        [...this.#cells.values()].every(({ centre, edge }) => distance(spot, centre) > edge);
      const style = "round-trip";
      return this.#lettering.place(milliseconds(seconds), spots.filter(isClear), { style });
    });
  }

  /** `wanted` holds [peer, class] in order of priority. */
  labels(wanted) {
    const [lettering, named] = [this.#lettering.copy(), new Set()];
    const hasRoom = (peer) => {
      const { relays, leaves } = this.#cells.get(peer.zone).zone;
      return this.#isRoomy && relays + (isLeaf(peer) ? leaves : leaves / 4) <= CROWD;
    };
    const names = wanted
      .filter(([peer, style]) => hasRoom(peer) || (style && !(style === "strong" && isLeaf(peer))))
      .filter(([peer]) => !named.has(peer.name) && named.add(peer.name))
      .slice(0, MAX_LABELS)
      .flatMap(([peer, style]) => {
        const { centre } = this.#cells.get(peer.zone);
        const edge = this.#point(peer, 0);
        const spot = between(centre, edge, 1 + 9 / distance(centre, edge));
        const sine = (edge[0] - centre[0]) / distance(centre, edge);
        const anchor = Math.abs(sine) < 0.3 ? "middle" : sine > 0 ? "start" : "end";
        const forced = style === "chosen" || style === "pointed";
        return lettering.place(this.#short(peer.name), [spot], { style, anchor, forced });
      });
    return [...this.#fixed, ...names];
  }

  at(x, y) {
    const gap = (peer) => {
      if (isLeaf(peer)) return distance([x, y], this.#point(peer));
      const { ring } = this.#cells.get(peer.zone);
      const { position, radius } = ring.polar(x, y);
      const round = Math.max(0, apart(position, middle(peer)) - peer.length / 2) / ring.pixel;
      return Math.hypot(round, Math.max(0, radius - ring.outer, ring.inner - radius));
    };
    const gaps = this.peers.map(gap);
    const least = Math.min(...gaps);
    return least <= REACH ? this.peers[gaps.indexOf(least)].name : null;
  }
}

const isLeaf = (peer) => peer.role === "leaf";
