// Any signals over any period, and their download.

import { about, address, get, remember, withQuery } from "../api.js";
import { attempt, showError } from "../dialogs.js";
import { button, card, field, form, h, note, save, table } from "../dom.js";
import { isNumber } from "../format.js";
import { settled, successive } from "../lifetime.js";
import { COLORS } from "../plot/chart.js";
import { archivedAmong } from "../plot/history.js";
import { Trend } from "../plot/trend.js";
import { liveCells, probe } from "../probe.js";
import { watch } from "../pvs.js";
import { iso } from "../times.js";
import { periodControls, periodIn, queryOf, rangeOf } from "./period.js";

const MAX_SIGNALS = 16;

export function show(root, { query, life }) {
  new PlotPage(root, query, life);
  return "Plot";
}

class PlotPage {
  units = new Map();
  archived = new Set();
  area = h("div.plot-area");
  list = h("div");

  constructor(root, query, life) {
    this.names = [...new Set(query.getAll("pv"))].slice(0, MAX_SIGNALS);
    this.logarithmic = new Set(query.getAll("log"));
    [this.nextChart, this.nextList] = [successive(life), successive(life)];
    this.redrawSoon = settled(life, () => this.drawChart(), 50);
    const [controls, showPeriod] = periodControls((period) => {
      this.setPeriod(period);
      this.trend?.setPeriod(period);
    });
    this.showPeriod = showPeriod;
    this.download = button("Download CSV", () => this.save(), {
      title: "Every archived sample of these signals in this period",
    });
    const adding = this.adder(life);
    adding.append(this.download);
    root.append(h("div.sheet.filling", {}, card("Plot", adding, controls, this.area, this.list)));
    this.setPeriod(periodIn(query, 600));
    this.changed();
  }

  adder(life) {
    const suggestions = h("datalist", { id: "suggestions" });
    const input = h("input.wide", {
      type: "search",
      list: "suggestions",
      required: true,
      maxLength: 200,
      autocomplete: "off",
      placeholder: "A name, or a pattern such as TEL2:*:PRES",
    });
    const find = async () => (await get("/api/signals", { q: input.value }, life)).signals;
    const suggest = async () =>
      suggestions.replaceChildren(
        ...(await find()).map(({ name, description }) => h("option", { value: name }, description)),
      );
    const add = async () => {
      const found = /[*?]/.test(input.value)
        ? (await find()).map((each) => each.name)
        : input.value.split(/[\s,]+/).filter(Boolean);
      if (!found.length) throw new Error(`No signal matches ${input.value}.`);
      const names = [...new Set([...this.names, ...found])];
      if (names.length > MAX_SIGNALS) throw new Error(`A plot holds at most ${MAX_SIGNALS} signals.`);
      [this.names, input.value] = [names, ""];
      this.changed();
    };
    input.oninput = settled(life, attempt("Cannot search.", suggest));
    return form(attempt("Not added.", add), field("Signal", input), suggestions, h("button", {}, "Add"));
  }

  setPeriod(period = this.period) {
    this.period = period;
    this.showPeriod(period);
    remember("plot", {
      pv: this.names,
      log: this.names.filter((name) => this.logarithmic.has(name)),
      ...queryOf(period),
    });
  }

  changed() {
    this.setPeriod();
    this.drawChart();
    this.drawList();
  }

  /** Signals share an axis if they have the same units and kind of scale. */
  drawChart() {
    const life = this.nextChart();
    this.trend = undefined;
    this.area.replaceChildren(
      this.names.length
        ? ""
        : note(
            "Add a signal above, or tick some under ",
            h("a", { href: address("signals") }, "Signals"),
            ". Drag across the plot to zoom.",
          ),
    );
    if (!this.names.length) return;
    const axes = [];
    const traces = this.names.map((pv, index) => {
      const [title, log] = [this.units.get(pv) ?? "", this.logarithmic.has(pv)];
      const shared = axes.findIndex((axis) => axis.title === title && axis.log === log);
      const axis = shared >= 0 ? shared : axes.push({ title, log, right: axes.length % 2 === 1 }) - 1;
      return { pv, name: pv, axis, color: COLORS[index % COLORS.length], shape: "step" };
    });
    this.trend = new Trend(this.area, { axes, traces, onPeriod: (period) => this.setPeriod(period) }, life);
    this.trend.setPeriod(this.period);
  }

  async drawList() {
    const life = this.nextList();
    const remarks = this.names.map(() => h("td.note"));
    const rows = this.names.map((name, index) =>
      this.row(name, COLORS[index % COLORS.length], remarks[index], life),
    );
    this.list.replaceChildren(
      rows.length ? table(["", "Signal", "Value", "Alarm", "Time", "Log scale", "", ""], rows) : "",
    );
    this.download.disabled = true;
    const archived = await archivedAmong(this.names, life).catch(() => undefined); // the trend says why
    if (life.aborted || !archived) return;
    this.archived = archived;
    this.download.disabled = !archived.size;
    this.names.forEach((name, index) => {
      if (!archived.has(name))
        remarks[index].append(
          "Not archived, so live only. ",
          about.archiver ? h("a", { href: address("archive", { add: name }) }, "Archive it") : "",
        );
    });
  }

  row(name, color, remark, life) {
    const kind = h("span");
    remark.append(kind);
    const learn = (state) => {
      if (!state.connected) return;
      kind.textContent = isNumber(state) ? "" : "Not a single number, so not drawn. ";
      if ((state.units ?? "") !== (this.units.get(name) ?? "")) this.redrawSoon();
      this.units.set(name, state.units);
    };
    watch(name, learn, life);
    const onchange = ({ target }) => {
      this.logarithmic[target.checked ? "add" : "delete"](name);
      this.setPeriod();
      this.drawChart();
    };
    const remove = () => {
      this.names = this.names.filter((other) => other !== name);
      this.changed();
    };
    return [
      h("td.tick", {}, h("i.swatch", { style: { background: color } })),
      button(name, () => probe(name), { className: "link" }),
      ...liveCells(name, life),
      h("input", {
        type: "checkbox",
        checked: this.logarithmic.has(name),
        ariaLabel: `Log scale for ${name}`,
        onchange,
      }),
      remark,
      button("Remove", remove, { className: "link", ariaLabel: `Remove ${name}` }),
    ];
  }

  save() {
    const [from, to] = rangeOf(this.period).map(iso);
    const left = this.names.filter((name) => !this.archived.has(name));
    if (left.length) showError("Left out of the file,", `since they are not archived: ${left.join(", ")}`);
    save(
      withQuery("/api/download.csv", { pv: [...this.archived], from, to }),
      `signals-${from.slice(0, 19).replaceAll(":", "")}Z.csv`,
    );
  }
}
