// One PV against time: what the archive has, followed by what has been heard since.

import { about, get, now, request, withQuery } from "../api.js";
import { isNumber } from "../format.js";
import { iso } from "../times.js";

const POINTS = 1500; // above this, the archiver sends bins
const MAX_LIVE = 20_000;
const INVALID = 3;

/** Those of `names` that the archive has data for. */
export async function archivedAmong(names, life) {
  if (!about.archiver || !names.length) return new Set();
  const statuses = await get("/archiver/mgmt/bpl/getPVStatus", { pv: names }, life);
  return new Set(statuses.filter((each) => each.pvNameOnly).map((each) => each.pvName));
}

export class History {
  archived = [];
  live = [];
  drawable = true; // text and arrays are not

  constructor(name) {
    this.name = name;
  }

  hear(state) {
    if (!state.connected && !this.live.length) return;
    if (state.connected) this.drawable = isNumber(state);
    const usable = state.connected && state.severity !== "INVALID";
    const previous = this.live.at(-1)?.[0] ?? -Infinity;
    // A value that comes back after a disconnection may bear its old time.
    const time = state.connected && state.time > previous ? state.time : Math.max(now(), previous);
    this.live.push([time, usable ? state.value : null]);
    if (this.live.length > MAX_LIVE)
      this.live = this.live.filter((_, index) => index % 2 === 0 || index > MAX_LIVE / 2);
  }

  async load(from, to, life) {
    const query = { pv: `optimLastSampleSample_${POINTS}(${this.name})`, from: iso(from), to: iso(to) };
    const text = await request(withQuery("/archiver/retrieval/data/getData.json", query), { signal: life });
    const [{ data }] = JSON.parse(text.replace(/(?<=[:,[])(NaN|-?Infinity)(?=[,\]}])/g, "null"));
    const width = Math.max(1, Math.floor((to - from) / POINTS));
    const asked = Math.min(to, now());
    this.archived = data
      .flatMap((sample) => pointsOf(sample, width))
      .map(([time, value]) => [Math.min(time, asked), value]);
  }

  /** The points from `from` to `to`, with the values that hold at both ends. */
  between(from, to) {
    if (!this.drawable) return [];
    const known = this.archived.at(-1)?.[0] ?? -Infinity;
    const all = [...this.archived, ...this.live.filter(([time]) => time > known)];
    const before = all.findLast(([time]) => time <= from);
    const points = [
      ...(before ? [[from, before[1]]] : []),
      ...all.filter(([time]) => time > from && time <= to),
    ];
    const end = Math.min(to, now());
    return points.length && points.at(-1)[0] < end ? [...points, [end, points.at(-1)[1]]] : points;
  }
}

/** A bin gives its least, greatest and last value, so that no spike is averaged away. */
function pointsOf({ secs, nanos, val, severity, fields }, width) {
  const time = secs + nanos / 1e9;
  if (Array.isArray(val)) {
    const [, , least, greatest, , last] = val;
    return [least, greatest, last].map((value, index) => [time + ((index - 1) * width) / 3, value ?? null]);
  }
  const lost = Number(fields?.cnxlostepsecs) + 1; // it is rounded down, and so may precede the last sample
  const point = [time, typeof val === "number" && severity < INVALID ? val : null];
  return lost < time ? [[lost, null], point] : [point];
}
