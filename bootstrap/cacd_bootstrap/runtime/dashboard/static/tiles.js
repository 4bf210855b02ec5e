// The headline figures.

import { $, setText } from "./dom.js";
import { NONE, clock, count, decimal, plural, rate } from "./format.js";
import { onChange, state } from "./state.js";

export const setUpTiles = () => onChange(draw);

function draw() {
  const { overlay } = state;
  const { states, samples } = overlay;
  const latest = samples.at(-1) ?? {};
  const known = Object.values(states).reduce((sum, each) => sum + each, 0);
  const notUp = ["down", "cut off", "joining", "pending"]
    .filter((name) => states[name])
    .map((name) => `${count(states[name])} ${name}`);

  tile("peers", count(overlay.placed), notUp.join(", ") || (known ? "all up" : "none yet"));
  $("#tile-peers").classList.toggle("troubled", Boolean(states.down || states["cut off"]));
  tile("links", count(overlay.link_count), `highest degree ${overlay.max_degree}`);
  const prediction = latest.predicted ? `predicted ${decimal(latest.predicted)}` : "no traffic";
  tile("hops", decimal(latest.measured), prediction);
  tile("rate", rate(latest.rate), latest.time ? `at ${clock(latest.time)}` : "no sample yet");
  if (latest.entropy == null) tile("entropy", NONE, "no demand yet");
  else tile("entropy", `${decimal(latest.entropy)} bits`, `H + 2 = ${decimal(latest.entropy + 2)}`);
  const layout = overlay.layout ? `laid out in epoch ${count(overlay.layout)}` : "no layout yet";
  tile("epoch", count(overlay.epoch), layout);

  setText($("#identity"), `overlay ${overlay.fingerprint} · ${overlay.routing} routing`);
  $("#cut-short").hidden =
    overlay.peers.length === known && overlay.links.length === overlay.link_count;
  setText(
    $("#cut-short"),
    `This overlay is too large to show whole. The ring and the table hold ` +
      `${count(overlay.peers.length)} of ${plural(known, "peer")} and ` +
      `${count(overlay.links.length)} of ${plural(overlay.link_count, "link")}: ` +
      "peers that are not up, then the longest segments. A route takes any two names.",
  );
}

function tile(name, figure, remark) {
  const [first, second] = $(`#tile-${name}`).querySelectorAll("dd");
  setText(first, figure);
  setText(second, remark);
}
