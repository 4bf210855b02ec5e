// Making and changing elements. Strings only ever become text nodes or attributes.

export const $ = (selector) => document.querySelector(selector);

export const html = (tag, ...rest) => filled(document.createElement(tag), ...rest);

export const svg = (tag, ...rest) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), ...rest);

function filled(element, attributes = {}, ...children) {
  for (const [name, value] of Object.entries(attributes)) {
    // The Content-Security-Policy forbids a style attribute.
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

/** Writing the same text again would end a selection in it, and make a screen reader repeat it. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Writing the same value again would still make the browser work out the styles. */
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

/** A function that tells whether its arguments differ from those of the call before. */
export function changeDetector() {
  let before;
  return (...values) => {
    const now = JSON.stringify(values);
    const changed = now !== before;
    before = now;
    return changed;
  };
}
