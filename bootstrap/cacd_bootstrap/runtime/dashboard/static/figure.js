// What the three figures share: a size, a cursor for the pointer and the keys, and a readout.

import { $, setText } from "./dom.js";
import { onChange, state } from "./state.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

/**
 * A cursor names a thing (a peer, a time, a pair) and not a place, so it outlasts new data.
 *
 * draw(width, height) draws the figure, and returns false if there is nothing to show.
 * drawCursor(cursor) draws over it, and returns the readout. The cursor may be null.
 * at(x, y) and moved(cursor, dx, dy) return a cursor. activate(cursor) is a click or Enter.
 */
export function figure(id, { draw, drawCursor, at, moved, activate }) {
  const box = $(`#${id}`);
  const readout = $(`#${id}-readout`);
  let cursor = null;
  let drawn = false;

  function point(target) {
    cursor = drawn ? target : null;
    setText(readout, drawn ? drawCursor(cursor) : "");
    readout.classList.toggle("pointed", cursor !== null);
    readout.ariaLive = cursor !== null && document.activeElement === box ? "polite" : "off";
    box.classList.toggle("pointing", cursor !== null && Boolean(activate));
  }

  function redraw() {
    if (!state.overlay || !box.clientWidth) return;
    drawn = draw(box.clientWidth, box.clientHeight);
    box.querySelector(".empty").hidden = drawn;
    for (const layer of box.querySelectorAll("svg, canvas")) {
      layer.toggleAttribute("hidden", !drawn);
    }
    point(cursor);
  }

  function follow(event) {
    const { left, top } = box.getBoundingClientRect();
    if (drawn) point(at(event.clientX - left, event.clientY - top));
  }

  box.addEventListener("pointermove", follow);
  box.addEventListener("pointerleave", () => point(null));
  box.addEventListener("blur", () => point(null));
  // The box listens, because a shape may be replaced between the press and the release.
  box.addEventListener("click", (event) => {
    follow(event);
    if (cursor !== null) activate?.(cursor);
  });
  box.addEventListener("keydown", (event) => {
    if (!drawn || event.altKey || event.ctrlKey || event.metaKey) return;
    if (event.key in ARROWS) point(moved(cursor, ...ARROWS[event.key]));
    else if (["Enter", " "].includes(event.key) && cursor !== null) activate?.(cursor);
    else return;
    event.preventDefault();
  });
  new ResizeObserver(redraw).observe(box);
  onChange(redraw);
  return redraw;
}
