// Numbers, times and names, as people read them.

export const NONE = "–";

export const count = (value) => (value == null ? NONE : Math.round(value).toLocaleString("en"));

export const decimal = (value) => (value == null ? NONE : value.toFixed(2));

export const rate = (value) => (value && value < 100 ? value.toFixed(1) : count(value));

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export function percent(share) {
  if (share == null) return NONE;
  if (share === 0) return "0%";
  return share < 0.0001 ? "<0.01%" : `${(100 * share).toFixed(share < 0.01 ? 2 : 1)}%`;
}

export const clock = (unixTime) => new Date(unixTime * 1000).toLocaleTimeString("en-GB");

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/** Cut in the middle: the names of replicas differ at the end. */
export function shortened(name, most) {
  if (name.length <= most) return name;
  const tail = Math.floor(most / 2);
  return `${name.slice(0, most - tail - 1)}…${name.slice(-tail)}`;
}

export const byName = new Intl.Collator("en", { numeric: true }).compare;
