// A chart of PVs against time, filled from the archive and kept up live.

import { now } from "../api.js";
import { h } from "../dom.js";
import { every, successive } from "../lifetime.js";
import { watch } from "../pvs.js";
import { Chart } from "./chart.js";
import { archivedAmong, History } from "./history.js";

const SHORTEST = 0.05;
// Live updates skip values, and the archive has them all.
const RELOAD_SECONDS = 15;

export class Trend {
  /** `spec` is a Chart's, with a `pv` in each trace. `onPeriod(period)` tells of the user's zooming. */
  constructor(parent, { onPeriod, ...spec }, life) {
    this.histories = spec.traces.map(({ pv }) => new History(pv));
    this.nextLoad = successive(life);
    const onZoom = (from, to) => {
      const middle = (from + to) / 2;
      this.setPeriod(
        from === undefined
          ? this.home
          : { from: Math.min(from, middle - SHORTEST), to: Math.max(to, middle + SHORTEST) },
      );
      onPeriod?.(this.period);
    };
    this.chart = new Chart(parent, { ...spec, x: { time: true }, onZoom }, life);
    this.remark = h("div.remark");
    this.chart.element.append(this.remark);
    this.histories.forEach((history, index) => {
      const hear = (state) => {
        history.hear(state);
        this.chart.legend.setUnits(index, state.units);
      };
      watch(history.name, hear, life);
    });
    every(life, 1, () => this.tick());
  }

  /** { span } follows the present, and { from, to } stands still. */
  setPeriod(period) {
    this.period = period;
    if (period.span || !this.home) this.home = period;
    this.load();
    this.draw();
  }

  range() {
    const { span, from, to } = this.period;
    return span ? [Math.max(now() - span, 0), now()] : [from, to];
  }

  tick() {
    const moving = this.period.span || this.period.to > this.loadedAt;
    const [from, to] = this.range();
    if ((moving || this.failed) && now() - this.loadedAt > Math.max(RELOAD_SECONDS, (to - from) / 200))
      this.load();
    if (moving) this.draw();
  }

  async load() {
    const life = this.nextLoad();
    const [from, to] = this.range();
    this.loadedAt = now();
    this.chart.element.ariaBusy = "true";
    let problems;
    try {
      const archived = await archivedAmong(
        this.histories.map((each) => each.name),
        life,
      );
      const loads = await Promise.allSettled(
        this.histories
          .filter((each) => each.drawable && archived.has(each.name))
          .map((each) => each.load(from, to, life)),
      );
      problems = loads.filter((each) => each.reason).map((each) => each.reason.message);
    } catch (error) {
      problems = [error.message];
    }
    if (life.aborted) return;
    this.failed = problems.length > 0;
    this.remark.textContent = this.failed
      ? `No history: ${problems[0]}`
      : this.period === this.home
        ? ""
        : "Not following. Double-click to go back.";
    this.chart.element.ariaBusy = "false";
    this.draw();
  }

  draw() {
    const range = this.range();
    this.chart.show(
      this.histories.map((each) => each.between(...range)),
      range,
    );
  }
}
