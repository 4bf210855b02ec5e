// Upright text for the map of zones. Whatever is placed first keeps its room.

import { svg } from "./dom.js";

const LETTER = 6.4; // pixels, on average
const LINE = 13;
const SHARE_BEFORE = { start: 0, middle: 0.5, end: 1 };

export class Lettering {
  constructor(width, height, boxes = []) {
    Object.assign(this, { width, height, boxes });
  }

  copy = () => new Lettering(this.width, this.height, [...this.boxes]);

  /** Returns the text at the first free one of `spots`, or nothing unless it is `forced`. */
  place(text, spots, { style = "", anchor = "middle", forced = false }) {
    const width = text.length * LETTER;
    const boxes = spots.map(([x, y]) => {
      const left = Math.max(0, Math.min(x - width * SHARE_BEFORE[anchor], this.width - width));
      return { left, width, y: Math.max(LINE / 2, Math.min(y, this.height - LINE / 2)) };
    });
    const box = boxes.find((each) => this.#isFree(each)) ?? (forced ? boxes[0] : null);
    if (!box) return [];
    this.boxes.push(box);
    const x = box.left + width * SHARE_BEFORE[anchor];
    return [svg("text", { class: style, x, y: box.y, "text-anchor": anchor }, text)];
  }

  #isFree({ left, width, y }) {
    return !this.boxes.some(
      (box) => Math.abs(box.y - y) < LINE && box.left < left + width && left < box.left + box.width,
    );
  }
}
