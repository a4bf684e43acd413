// Times are Unix seconds, and are shown in the browser's zone.

const UNITS = {
  s: 1,
  sec: 1,
  second: 1,
  m: 60,
  min: 60,
  minute: 60,
  h: 3600,
  hour: 3600,
  d: 86400,
  day: 86400,
  w: 604800,
  week: 604800,
  month: 2592000,
  y: 31536000,
  year: 31536000,
};

/** Seconds in "5 minutes", "1h" or "1 hour 30 min"; 0 if there are none. */
export function parseSpan(text) {
  const parts = [...text.toLowerCase().matchAll(/([0-9.]+) *([a-z]+)/g)];
  return (
    parts.reduce((sum, [, count, unit]) => sum + count * (UNITS[unit] ?? UNITS[unit.replace(/s$/, "")]), 0) ||
    0
  );
}

export const iso = (seconds) => new Date(seconds * 1000).toISOString();
export const parseTime = (text) => Date.parse(text) / 1000;

/** "2025-01-31 13:05:09", with milliseconds on request. */
export function localTime(seconds, milliseconds = false) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return iso(seconds - offset)
    .slice(0, milliseconds ? 23 : 19)
    .replace("T", " ");
}

const EPICS_EPOCH = 631152000;

/** A record that has never been processed has no time. */
export const stampOf = (state) =>
  !state.connected ? "" : state.time > EPICS_EPOCH ? localTime(state.time) : "never";
