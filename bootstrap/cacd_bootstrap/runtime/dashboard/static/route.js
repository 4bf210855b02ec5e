// Choosing two peers, and the route between them. The coordinator computes it with the one router.

import { ask } from "./api.js";
import { $, changeDetector, html, setText } from "./dom.js";
import { milliseconds, plural } from "./format.js";
import { choose, onChange, state, update } from "./state.js";

const namesChanged = changeDetector();
const pathChanged = changeDetector();
const endChanged = { from: changeDetector(), to: changeDetector() };

let asked = null; // the latest question
let failedUnder = null; // the overlay on show when that failed: the next one brings a retry

export function setUpRoute() {
  const typed = (end) => $(`#${end}`).value.trim().toLowerCase();
  const chooseTyped = () => choose(typed("from"), typed("to"));
  $("#route-form").addEventListener("change", chooseTyped);
  $("#route-form").addEventListener("submit", (event) => {
    event.preventDefault();
    chooseTyped();
  });
  $("#swap").addEventListener("click", () => choose(state.to, state.from));
  $("#clear").addEventListener("click", () => choose("", ""));
  addEventListener("keydown", (event) => {
    if (event.key === "Escape" && !event.target.matches("input")) choose("", "");
  });
  onChange(draw);
  onChange(fetchRoute);
}

async function fetchRoute() {
  const { from, to, overlay } = state;
  const question = JSON.stringify([from, to, overlay.fingerprint, overlay.epoch]);
  if (question === asked && (failedUnder === null || failedUnder === overlay)) return;
  asked = question;
  failedUnder = null;
  if (!from || !to) return;

  const { data, cause, final } = await ask(`route?${new URLSearchParams({ from, to })}`);
  if (question !== asked) return;
  if (!data && !final) failedUnder = state.overlay;
  const problem = cause ?? "The router finds no way between them.";
  update({ route: data?.path ? { path: data.path } : { problem } });
}

function draw() {
  const { overlay, route } = state;
  // Only changes are written, so that a poll spares what is being typed and an open list.
  for (const end of ["from", "to"]) {
    if (endChanged[end](state[end])) $(`#${end}`).value = state[end];
  }
  if (namesChanged(overlay.names)) {
    $("#names").replaceChildren(...overlay.names.map((value) => html("option", { value })));
  }
  const path = route?.path ?? [];
  if (pathChanged(path)) $("#route").replaceChildren(...path.map(drawStep));
  setText($("#route-remark"), remark());
  $("#route-remark").className = route?.problem || downOn(path).length ? "problem" : "muted";
}

function drawStep({ name, codeword, zone, role, via, round_trip }, index, path) {
  const stop = html("span", { class: "stop" }, html("b", {}, name), html("code", {}, codeword));
  if (state.overlay.zones) stop.append(html("small", {}, role === "leaf" ? role : zone));
  const inRings = role === "relay" && path[index - 1]?.role === "relay";
  const kinds = via.map((kind) => (kind === "home" && inRings ? "uplink" : kind));
  // The time is that between two zones, and a leaf may lie far from its own.
  if (inRings && round_trip != null) kinds.push(milliseconds(round_trip));
  const link = via.length ? [html("span", { class: "via" }, kinds.join(", "))] : [];
  return html("li", {}, ...link, stop);
}

const downOn = (path) =>
  path.map((step) => step.name).filter((name) => state.overlay.members.get(name)?.state === "down");

function remark() {
  const { from, to, route } = state;
  if (route?.problem) return route.problem;
  if (route) {
    const down = downOn(route.path);
    const warning = down.length ? ` Down now: ${down.join(", ")}.` : "";
    return `${plural(route.path.length - 1, "hop")}, with every link up.${warning}`;
  }
  if (from && to) return "Finding the route…";
  if (from || to) return `Now choose the ${from ? "destination" : "source"}.`;
  return "Choose two peers: here, on the ring, in the heat map or in the table.";
}
