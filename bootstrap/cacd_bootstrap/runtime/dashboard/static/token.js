// The read-only token: taken from the address or the form, and kept for this tab alone.

const KEY = "cacd-dashboard-token";
const SHAPE = /^(?:.*[#&]token=)?(view-[0-9a-f]{32})(?:&.*)?$/;

let held = stored((storage) => storage.getItem(KEY));

export const token = () => held;

/** Takes a token, or an address with one. Anything else, an admin token above all, is dropped. */
export function offerToken(text) {
  const match = SHAPE.exec(text.trim());
  if (match) {
    held = match[1];
    stored((storage) => storage.setItem(KEY, held));
  }
  return Boolean(match);
}

function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // the browser blocks storage, so the token lasts until a reload
  }
}
