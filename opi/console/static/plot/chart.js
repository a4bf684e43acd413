// A chart that fills its parent, on uPlot.

import { h } from "../dom.js";
import { shortNumber } from "../format.js";
import { onEnd } from "../lifetime.js";
import { localTime } from "../times.js";
import { Legend } from "./legend.js";
import { Scale } from "./scale.js";

export const COLORS = [
  "#005ea2",
  "#008c6e",
  "#6e50aa",
  "#464646",
  "#56aae1",
  "#8c7828",
  "#a04a6e",
  "#6f8f3a",
];

const FONT = '12px "Liberation Sans", Arial, sans-serif';
const AXIS = {
  font: FONT,
  labelFont: FONT,
  labelSize: 18,
  stroke: "#3e444c",
  gap: 3,
  grid: { stroke: "#eceef0", width: 1 },
  ticks: { stroke: "#babec4", width: 1, size: 5 },
};
const DAY = "\n{YYYY}-{MM}-{DD}";
// From this step on: the text of a tick, and what to add in a new year, month, day, hour, minute and second.
const TIME_TICKS = [
  [28 * 86400, "{YYYY}-{MM}", null, null, null, null, null, null, 1],
  [86400, "{MM}-{DD}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", DAY, null, DAY, null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", DAY, null, DAY, null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}.{fff}", DAY, null, DAY, null, null, null, 1],
];

export class Chart {
  /**
   * `x` is { time: true } or, like each of `axes`, { title, limits, log, right }.
   * `traces` are { name, axis, color, width, points, shape }, with the shape "line", "step", "bars" or "none".
   * Dragging calls `onZoom(from, to)`, a double click `onZoom()`, and a click `onPick(x)`.
   */
  constructor(parent, { x, axes, traces, legend = true, onZoom, onPick }, life) {
    Object.assign(this, { x, axes, traces, onZoom, onPick, data: traces.map(() => []), xRange: [0, 1] });
    this.scales = axes.map((axis) => new Scale(axis));
    this.legend = new Legend(traces, (index, show) => {
      this.plot.setSeries(index + 1, { show });
      this.draw();
    });
    const area = h("div.area", {
      role: "img",
      ariaLabel: `Chart of ${traces.map((each) => each.name).join(", ")}`,
    });
    this.element = h("div.chart", {}, area, legend && this.legend.element);
    parent.append(this.element);
    const observer = new ResizeObserver(() => this.resize(area));
    observer.observe(area);
    onEnd(life, () => {
      observer.disconnect();
      cancelAnimationFrame(this.frame);
      this.plot?.destroy();
      this.plot = undefined;
      this.element.remove();
    });
  }

  /** `data` has a list of [x, y] for each trace. A y that is null or NaN is a gap. */
  show(data, range = this.x.limits) {
    Object.assign(this, { data, range });
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  resize(area) {
    const size = { width: area.clientWidth, height: area.clientHeight };
    if (!size.width || !size.height) return;
    if (this.plot) return this.plot.setSize(size);
    this.plot = new uPlot({ ...size, ...this.options() }, [[], ...this.traces.map(() => [])], area);
    this.plot.over.ondblclick = () => this.onZoom?.();
    this.plot.over.onclick = () =>
      this.plot.cursor.idx != null && this.onPick?.(this.xs[this.plot.cursor.idx]);
    this.draw();
  }

  draw() {
    if (!this.plot) return;
    [this.xs, ...this.columns] = align(this.data, this.traces);
    const [first, last] = [this.xs[0] ?? 0, this.xs.at(-1) ?? 1];
    const margin = this.x.time ? 0 : (last - first) * 0.02;
    this.xRange = this.range ?? (first < last ? [first - margin, last + margin] : [first - 1, first + 1]);
    this.scales.forEach((scale, axis) => {
      const own = [...this.traces.keys()].filter(
        (index) => this.axisOf(index) === axis && this.plot.series[index + 1].show,
      );
      scale.fit(
        own.flatMap((index) => this.columns[index]),
        own.some((index) => this.traces[index].shape === "bars"),
      );
    });
    const placed = this.columns.map((ys, index) =>
      ys.map((y) => (y === undefined ? y : this.scales[this.axisOf(index)].place(y))),
    );
    // With no data, uPlot would draw no axes.
    this.plot.setData(
      this.xs.length > 1
        ? [this.xs, ...placed]
        : [[this.xs[0] ?? this.xRange[0], this.xRange[1] + 1], ...placed.map((ys) => [ys[0] ?? null, null])],
    );
    this.plot.redraw(false, true); // uPlot cannot know that the ticks have changed
  }

  axisOf(index) {
    return Math.min(this.traces[index].axis ?? 0, this.axes.length - 1);
  }

  options() {
    const { x } = this;
    const bottom = x.time
      ? { values: TIME_TICKS, size: 38, space: (_, __, from, to) => (to - from < 5 ? 100 : 70) }
      : { label: x.title || undefined, size: 24, values: (_, ticks) => ticks.map(shortNumber) };
    // A screen may be scaled to fit the window, which uPlot's cursor does not know.
    const move = ({ over }, ...place) =>
      place.map((pixels) => (pixels * over.offsetWidth) / over.getBoundingClientRect().width || pixels);
    return {
      legend: { show: false },
      padding: [10, 16, 0, 2],
      cursor: {
        y: false,
        move,
        drag: { x: Boolean(this.onZoom), y: false, setScale: false, dist: 4 },
        bind: { dblclick: () => null },
      },
      scales: { x: { time: Boolean(x.time), range: () => this.xRange }, y: { range: () => [0, 1] } },
      axes: [
        { ...AXIS, ...bottom },
        ...this.axes.map((axis, index) => verticalAxis(axis, this.scales[index], index)),
      ],
      series: [{}, ...this.traces.map((trace, index) => series(trace, this.scales[this.axisOf(index)]))],
      hooks: {
        setCursor: [(plot) => this.readCursor(plot.cursor)],
        setSelect: [(plot) => this.select(plot)],
      },
    };
  }

  readCursor({ idx, left }) {
    if (idx == null || left < 0 || !(idx < this.xs?.length)) return this.legend.read();
    const place = this.x.time
      ? localTime(this.xs[idx], true)
      : (this.x.name?.(this.xs[idx]) ?? shortNumber(this.xs[idx]));
    this.legend.read(
      place,
      this.columns.map((ys) => ys[idx]),
    );
  }

  select(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ width: 0, height: 0 }, false);
    if (width > 0) this.onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  }
}

function verticalAxis({ title, right }, scale, index) {
  let ticks = [];
  return {
    ...AXIS,
    scale: "y",
    side: right ? 1 : 3,
    label: title || undefined,
    grid: { ...AXIS.grid, show: index === 0 },
    splits: (plot) =>
      (ticks = scale.ticks(Math.max(2, Math.floor(plot.height / 50)))).map(([place]) => place),
    values: () => ticks.map(([, text]) => text),
    size: () => 12 + 7 * Math.max(3, ...ticks.map(([, text]) => text.length)),
  };
}

function series({ color, width = 1.5, points, shape = "line" }, scale) {
  const { linear, stepped, bars } = uPlot.paths;
  const paths = {
    line: linear(),
    step: stepped({ align: 1 }),
    bars: bars({ size: [0.8, 40, 2] }),
    none: () => null,
  }[shape];
  const filling =
    shape === "bars" ? { fill: color, fillTo: () => Math.max(scale.place(0) ?? 0, 0), width: 0 } : {};
  return {
    scale: "y",
    stroke: color,
    width,
    paths,
    points: { show: Boolean(points), size: points || 5, fill: color },
    ...filling,
  };
}

/** One sorted list of x, and a list of y for each trace. Where a trace has no point, a step holds its value. */
function align(data, traces) {
  const xs = [
    ...new Set(
      data
        .flat()
        .map(([x]) => x)
        .filter(Number.isFinite),
    ),
  ].sort((a, b) => a - b);
  const columns = data.map((points, index) => {
    const known = new Map(points);
    let held = null;
    return xs.map((x) =>
      known.has(x) ? (held = known.get(x)) : traces[index].shape === "step" ? held : undefined,
    );
  });
  return [xs, ...columns];
}
