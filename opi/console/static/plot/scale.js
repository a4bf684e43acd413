// A vertical scale. It maps values to 0..1 itself, since uPlot cannot place ticks among pressures of 1E-10.

import { shortNumber } from "../format.js";

const MARGIN = 0.06;

export class Scale {
  /** Without `limits` it follows the data. */
  constructor({ limits, log }) {
    this.log = log;
    this.fixed = limits?.map((limit) => this.linear(limit));
    if (this.fixed && !(Number.isFinite(this.fixed[0]) && this.fixed[0] !== this.fixed[1]))
      this.fixed = undefined;
    [this.low, this.high] = this.fixed ?? [0, 1];
  }

  linear(value) {
    return this.log ? Math.log10(value) : value;
  }

  fit(values, fromZero) {
    if (this.fixed) return;
    let [low, high] = fromZero && !this.log ? [0, 0] : [Infinity, -Infinity];
    for (const value of values) {
      const place = value == null ? NaN : this.linear(value);
      if (Number.isFinite(place)) [low, high] = [Math.min(low, place), Math.max(high, place)];
    }
    if (low > high) [low, high] = [0, 1];
    const flat = high - low <= Math.abs(high) * 1e-12;
    const margin = flat ? (this.log ? 0.5 : Math.abs(high) * 0.1 || 1) : (high - low) * MARGIN;
    [this.low, this.high] = [fromZero && low === 0 ? 0 : low - margin, high + margin];
  }

  /** Null where a value has no place. */
  place(value) {
    const part = value == null ? NaN : (this.linear(value) - this.low) / (this.high - this.low);
    return Number.isFinite(part) ? Math.min(Math.max(part, -10), 10) : null;
  }

  /** About `count` round values, as [place, text]. */
  ticks(count) {
    const [low, high] = [Math.min(this.low, this.high), Math.max(this.low, this.high)];
    if (this.log && high - low >= 2) {
      return multiples(low, high, Math.ceil((high - low) / count)).map((power) => [
        this.place(10 ** power),
        Math.abs(power) > 3 ? `1E${power}` : String(Number(`1e${power}`)),
      ]);
    }
    const [first, last] = this.log ? [10 ** low, 10 ** high] : [low, high];
    const decade = 10 ** Math.floor(Math.log10((last - first) / count));
    const step = decade * [1, 2, 5, 10].find((factor) => factor * decade * count >= (last - first) * 0.999);
    const decimals = Math.max(0, -Math.floor(Math.log10(step) + 1e-9));
    const size = Math.max(Math.abs(first), Math.abs(last));
    const text = (value) =>
      size < 1e-3 || size >= 1e9 ? shortNumber(value) : value.toFixed(Math.min(decimals, 20));
    return multiples(first, last, step).map((value) => [this.place(value), text(value)]);
  }
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-6);
  const length = Math.min(Math.floor(high / step + 1e-6) - first + 1, 100);
  return Array.from({ length }, (_, index) => (first + index) * step + 0);
}
