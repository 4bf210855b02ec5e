// What is known and what is chosen. Every view draws from this alone.

import { byName } from "./format.js";

// These are bits of cacd_node/overlay/topology.py.
const DIRECT = 16;
const HOME = 64;

export const state = {
  overlay: null,
  from: "",
  to: "",
  route: null, // {path} or {problem}, for the pair above
};

const views = [];

export const onChange = (view) => views.push(view);

export function update(changes) {
  Object.assign(state, changes);
  if (state.overlay) for (const view of views) view();
}

export function choose(from, to) {
  if (from === state.from && to === state.to) return;
  update({ from, to, route: null });
  showChoiceInAddress();
}

/** This also takes a token out of the address bar. */
export function showChoiceInAddress() {
  const ends = Object.entries({ from: state.from, to: state.to }).filter(([, name]) => name);
  const fragment = ends.length ? `#${new URLSearchParams(ends)}` : "";
  history.replaceState(null, "", location.pathname + fragment);
}

/** The first pick is the source, the second the destination, and the third starts afresh. */
export function pick(name) {
  if (!state.from || state.to) choose(name, "");
  else if (name === state.from) choose("", "");
  else choose(state.from, name);
}

export const chosenNames = () =>
  new Set(state.route?.path?.map((step) => step.name) ?? [state.from, state.to]);

function link(a, b, kinds) {
  return { a, b, kinds, isDirect: kinds === DIRECT, isUplink: kinds === HOME && a.role === b.role };
}

/** The coordinator's answer, with the indices that the views share. */
export function indexed(answer) {
  const ring = answer.peers
    .filter((peer) => peer.codeword)
    .sort((a, b) => byName(a.zone ?? "", b.zone ?? "") || (a.start ?? 1) - (b.start ?? 1));
  return {
    ...answer,
    ring,
    names: ring.map((peer) => peer.name).sort(byName),
    members: new Map(ring.map((peer) => [peer.name, peer])),
    links: answer.links.map(([a, b, kinds]) => link(answer.peers[a], answer.peers[b], kinds)),
    mostRelayed: Math.max(1, ...ring.map((peer) => peer.relay)),
  };
}
