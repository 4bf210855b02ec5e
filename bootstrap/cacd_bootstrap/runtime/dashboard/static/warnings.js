// The coordinator's warnings, which `cacd peers` prints too.

import { $, changeDetector, html } from "./dom.js";
import { onChange, state } from "./state.js";

const changed = changeDetector();

export const setUpWarnings = () => onChange(draw);

function draw() {
  const { warnings } = state.overlay;
  if (!changed(warnings)) return;
  $("#warnings").hidden = warnings.length === 0;
  $("#warnings").replaceChildren(...warnings.map((text) => html("p", {}, text)));
}
