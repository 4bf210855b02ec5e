// Asking the coordinator, and naming the ways in which that fails.

import { token } from "./token.js";

const TIMEOUT_SECONDS = 5;

/** Never throws. `status` is "live", with `data`; or else says why not, with `cause`. */
export async function ask(path) {
  const answer = await askOnce(path);
  // A browser drops its requests when any network interface changes, as when a container starts.
  return answer.status === "gone" ? askOnce(path) : answer;
}

async function askOnce(path) {
  const signal = AbortSignal.timeout(TIMEOUT_SECONDS * 1000);
  const headers = token() ? { Authorization: `Bearer ${token()}` } : {};
  try {
    const response = await fetch(`dashboard/data/${path}`, { headers, signal });
    if (!response.headers.get("Content-Type")?.startsWith("application/json")) {
      // A proxy answers 502 to 504 for a coordinator that it cannot reach.
      const status = response.status >= 502 ? "gone" : "broken";
      return { status, cause: `The answer was HTTP ${response.status}.` };
    }
    const data = await response.json();
    if (response.ok) return { status: "live", data };
    const status = { 401: "locked", 503: "standby" }[response.status] ?? "broken";
    const cause = sentence(data.error ?? `the answer was HTTP ${response.status}`);
    return { status, cause, open: data.open, final: [400, 404].includes(response.status) };
  } catch {
    return signal.aborted
      ? { status: "frozen", cause: `It has been silent for ${TIMEOUT_SECONDS} s or more.` }
      : { status: "gone", cause: `Nothing answers at ${location.host}.` };
  }
}

const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
