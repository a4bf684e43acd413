// Trends and plots of arrays.

import { address } from "../api.js";
import { h } from "../dom.js";
import { isArray } from "../format.js";
import { Chart, COLORS } from "../plot/chart.js";
import { Trend } from "../plot/trend.js";
import { watch } from "../pvs.js";
import { parseSpan } from "../times.js";

const SHAPES = ["none", "line", "step", "none", "line", "bars"];

function axisOf(props, title) {
  const limits = props.flag("autoscale")
    ? undefined
    : [props.number("minimum"), props.number("maximum", 100)];
  return {
    title: props.text("title", title),
    limits,
    log: props.flag("log_scale"),
    right: props.flag("on_right"),
  };
}

function specification(props, shape, legend) {
  const traces = props.items("traces").map((each, index) => ({
    pv: each.text("y_pv"),
    xPv: each.text("x_pv"),
    name: each.text("name") || each.text("y_pv"),
    axis: each.number("axis"),
    color: each.color("color", COLORS[index % COLORS.length]),
    width: each.number("line_width", 1),
    shape: SHAPES[each.number("trace_type", shape)],
    points: each.number("point_type") && each.number("point_size", 10),
  }));
  const axes = props.items("y_axes").map((each) => axisOf(each, "Y"));
  return {
    traces,
    axes: axes.length ? axes : [axisOf(props.part("y_axes"), "Y")],
    legend: props.flag("show_legend", legend),
  };
}

/** Call `changed` with each PV's state, and mark the widget while any is disconnected. */
function watchAll({ box, life }, names, changed) {
  const states = new Map();
  const update = (state) => {
    states.set(state.pv, state);
    box.dataset.severity = names.every((name) => states.get(name)?.connected) ? "NONE" : "UNDEFINED";
    changed?.(states);
  };
  for (const name of new Set(names)) watch(name, update, life);
}

export function stripchart(widget) {
  const { box, props, life } = widget;
  const spec = specification(props, 2, false);
  const names = spec.traces.map((each) => each.pv);
  const span = parseSpan(props.text("start", "1 minute")) || 60;
  const log = spec.traces.filter((each) => spec.axes[each.axis]?.log).map((each) => each.pv);
  new Trend(box, spec, life).setPeriod({ span });
  box.append(
    h("a.open-plot", { href: address("plot", { pv: names, log, span: `${span}s` }) }, "Open in Plot"),
  );
  watchAll(widget, names);
}

export function xyplot(widget) {
  const { box, props, life } = widget;
  const spec = specification(props, 1, true);
  const chart = new Chart(box, { ...spec, x: axisOf(props.part("x_axis"), "X") }, life);
  const valuesOf = (state) =>
    !state?.connected ? [] : isArray(state) ? Array.from(state.value) : [state.value];
  const dataOf = (states) =>
    spec.traces.map(({ pv, xPv }) => {
      const ys = valuesOf(states.get(pv));
      const xs = xPv ? valuesOf(states.get(xPv)) : [...ys.keys()];
      return xs.slice(0, ys.length).map((x, index) => [x, ys[index]]);
    });
  const names = spec.traces.flatMap(({ pv, xPv }) => (xPv ? [pv, xPv] : [pv]));
  watchAll(widget, names, (states) => {
    spec.traces.forEach(({ pv }, index) => chart.legend.setUnits(index, states.get(pv)?.units));
    chart.show(dataOf(states));
  });
}
