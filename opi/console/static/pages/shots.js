// BPM shots: all BPMs in one shot, and one BPM over many.

import { get, remember, withQuery } from "../api.js";
import { attempt } from "../dialogs.js";
import { button, card, field, form, h, note, save, select, table, toolbar } from "../dom.js";
import { shortNumber } from "../format.js";
import { every, successive } from "../lifetime.js";
import { Chart, COLORS } from "../plot/chart.js";
import { iso, localTime, parseTime } from "../times.js";
import { periodControls, periodIn, queryOf, rangeOf } from "./period.js";

const SHOTS = "/archiver/shots/";
const LISTED = 8;
const LONGEST_JOINED = 5; // seconds between shots
const VIEWS = {
  position: { text: "Position", units: "mm", signals: ["X", "Y"] },
  charge: { text: "Charge", units: "nC", signals: ["Q"] },
  electrodes: { text: "Electrodes", units: "V", signals: ["V1", "V2", "V3", "V4"] },
  average: { text: "Average", units: "V", signals: ["AVG"] },
  error: { text: "Error", units: "mm", signals: ["ERR"] },
};

export async function show(root, { query, life }) {
  const summary = await get(`${SHOTS}summary`, {}, life);
  if (summary.shots) await new ShotsPage(query, life).open(root);
  else root.append(h("div.sheet", {}, card("Shots", note("No shot is stored yet."))));
  return "Shots";
}

class ShotsPage {
  caption = h("p.caption-line");
  orbitArea = h("div.shot-area");
  signalArea = h("div.shot-area");
  lists = h("div.columns");

  constructor(query, life) {
    const view = Object.hasOwn(VIEWS, query.get("view")) ? query.get("view") : "position";
    // Without an event, the page follows the newest shot.
    this.state = {
      event: query.get("event") ?? "",
      reference: query.get("reference") ?? "",
      bpm: query.get("bpm") ?? "",
      view,
    };
    this.period = periodIn(query, 600);
    this.life = life;
    [this.nextCharts, this.nextShot, this.nextSignal] = [0, 1, 2].map(() => successive(life));
  }

  async open(root) {
    this.shot = await get(`${SHOTS}shot`, {}, this.life);
    if (!this.shot.bpms.includes(this.state.bpm)) this.state.bpm = this.shot.bpms[0];
    root.append(
      h(
        "div.sheet",
        {},
        card("One shot", this.shotControls(), this.caption, this.orbitArea),
        card("One BPM, shot by shot", ...this.signalControls(), this.signalArea),
        this.lists,
      ),
    );
    this.drawCharts();
    await this.change({});
    every(this.life, 1, () => this.state.event || this.loadShot());
    every(this.life, 5, () => this.period.span <= 3600 && this.loadSignal());
  }

  shotControls() {
    this.event = h("input.short", { pattern: "[0-9]{1,15}", inputMode: "numeric", title: "An event number" });
    this.reference = h("input.short", {
      pattern: "[0-9]{1,15}",
      inputMode: "numeric",
      placeholder: "none",
      title: "An event number",
    });
    this.follow = button("Follow the newest", () =>
      this.change({ event: this.state.event ? "" : this.shot.event }),
    );
    const step = (by) => () => this.change({ event: Number(this.state.event || this.shot.event) + by });
    const views = Object.entries(VIEWS).map(([key, { text }]) => [key, text]);
    return form(
      () => this.change({ event: this.event.value, reference: this.reference.value }),
      h("div.joined", {}, button("◂ Previous", step(-1)), button("Next ▸", step(1)), this.follow),
      field("Event", this.event),
      field("Less the shot", this.reference),
      h("button", {}, "Show"),
      button("Take as reference", () => this.change({ reference: this.shot.event })),
      field(
        "Signals",
        select(views, this.state.view, (view) => this.change({ view })),
      ),
    );
  }

  signalControls() {
    const [controls, showPeriod] = periodControls(
      (period) => this.setPeriod(period),
      ["1 min", "10 min", "1 h", "8 h"],
    );
    this.showPeriod = showPeriod;
    this.bpm = select(this.shot.bpms, this.state.bpm, (bpm) => this.change({ bpm }));
    const download = (signal) =>
      save(
        withQuery(`${SHOTS}export.csv`, { ...this.range(), signal, reference: this.state.reference }),
        "shots.csv",
      );
    return [
      toolbar(
        field("BPM", this.bpm),
        button("Download this BPM", () => download(`${this.state.bpm}:*`)),
        button("Download all BPMs", () => download("*")),
        h("span.note", {}, "Click a point in either plot to see it in the other."),
      ),
      controls,
    ];
  }

  range() {
    const [from, to] = rangeOf(this.period).map(iso);
    return { from, to };
  }

  setPeriod(period = { span: 600 }) {
    this.period = period;
    this.change({});
  }

  change(changes) {
    Object.assign(this.state, changes);
    const { event, reference, bpm } = this.state;
    remember("shots", { ...this.state, ...queryOf(this.period) });
    [this.event.value, this.reference.value, this.bpm.value] = [event, reference, bpm];
    this.follow.ariaPressed = String(!event);
    this.showPeriod(this.period);
    if (changes.view) this.drawCharts();
    return Promise.all([this.loadShot(), this.loadSignal()]);
  }

  drawCharts() {
    const life = this.nextCharts();
    const { text, units, signals } = VIEWS[this.state.view];
    const axes = [{ title: `${text} (${units})` }];
    const traces = (look) => signals.map((name, index) => ({ name, color: COLORS[index], ...look }));
    const bpmAt = (distance) => this.shot.bpms[this.shot.distances.indexOf(distance)];
    const x = { title: "Distance from the gun (m)", name: bpmAt };
    this.orbit = new Chart(
      this.orbitArea,
      {
        x,
        axes,
        traces: traces({ points: 6 }),
        onPick: (distance) => this.change({ bpm: bpmAt(distance) ?? this.state.bpm }),
      },
      life,
    );
    const onZoom = (from, to) => this.setPeriod(from && { from, to });
    const onPick = (time) => this.events?.has(time) && this.change({ event: this.events.get(time) });
    this.signal = new Chart(
      this.signalArea,
      { x: { time: true }, axes, traces: traces({ width: 1 }), onZoom, onPick },
      life,
    );
  }

  async loadShot() {
    const life = this.nextShot();
    const { event, reference, view } = this.state;
    try {
      const shot = (this.shot = await get(`${SHOTS}shot`, { event, reference }, life));
      this.event.placeholder = shot.event;
      const missing = Object.entries({ Failed: shot.failed, "Switched off": shot.off }).filter(
        ([, bpms]) => bpms.length,
      );
      const remarks = missing.map(([why, bpms]) => h("span.problem", {}, ` ${why}: ${bpms.join(", ")}.`));
      this.caption.replaceChildren(
        h("strong", {}, `Shot ${shot.event}`),
        ` at ${localTime(parseTime(shot.time), true)}, to ${shot.destination}${reference ? `, less shot ${reference}` : ""}.`,
        ...remarks,
      );
      this.orbit.show(
        VIEWS[view].signals.map((name) =>
          shot.distances.map((distance, index) => [distance, shot.signals[name][index]]),
        ),
      );
    } catch (error) {
      if (life.aborted) return;
      this.caption.replaceChildren(h("span.problem", { role: "alert" }, error.message));
      this.orbit.show(VIEWS[view].signals.map(() => []));
    }
  }

  async loadSignal() {
    const life = this.nextSignal();
    const { bpm, reference, view } = this.state;
    const [range, names] = [this.range(), VIEWS[view].signals.map((name) => `${bpm}:${name}`)];
    try {
      const ask = (call, more) => get(SHOTS + call, { ...range, ...more }, life);
      const [series, bursts, gaps] = await Promise.all([
        ask("signal", { signal: names, reference }),
        ask("bursts"),
        ask("gaps"),
      ]);
      const times = series.times_ns.map((time) => time / 1e9);
      this.events = new Map(times.map((time, index) => [time, series.events[index]]));
      const breaks = times
        .filter((time, index) => times[index + 1] - time > LONGEST_JOINED)
        .map((time) => [time + 1e-3, null]);
      this.signal.show(
        names.map((name) => [...times.map((time, index) => [time, series.signals[name][index]]), ...breaks]),
        rangeOf(this.period),
      );
      this.drawLists(bursts, gaps);
    } catch (error) {
      if (life.aborted) return;
      this.signal.show(
        names.map(() => []),
        rangeOf(this.period),
      );
      this.listed = undefined;
      this.lists.replaceChildren(card("", h("p.problem", { role: "alert" }, error.message)));
    }
  }

  drawLists(bursts, gaps) {
    if (this.listed === JSON.stringify([bursts, gaps])) return;
    this.listed = JSON.stringify([bursts, gaps]);
    const latest = (rows, titles, cells) =>
      rows.length
        ? [
            table(titles, rows.slice(-LISTED).reverse().map(cells)),
            rows.length > LISTED && note(`The latest of ${rows.length}.`),
          ]
        : [note("None in this period.")];
    const open = (event) =>
      button(
        String(event),
        attempt("Cannot show the shot.", () => this.change({ event })),
        { className: "link" },
      );
    const time = (text) => localTime(parseTime(text));
    this.lists.replaceChildren(
      card(
        "Bursts",
        ...latest(bursts, ["Event", "Time", "Charge (nC)", "Delivered (nC)", "To"], (each) => [
          open(each.event),
          time(each.time),
          shortNumber(each.charge),
          shortNumber(each.delivered),
          each.destination,
        ]),
      ),
      card(
        "Lost shots",
        ...latest(gaps, ["Events", "After", "Reason"], (each) => [
          `${each.first_event} to ${each.last_event}`,
          time(each.start),
          each.reason,
        ]),
      ),
    );
  }
}
