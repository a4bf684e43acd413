// Lamps and bars.

import { h } from "../dom.js";
import { bind, isOn, setText } from "./binding.js";

export const ON = "rgb(0 255 0)";
export const OFF = "rgb(60 100 60)";
const NO_VALUE = "rgb(200 0 200 / 0.6)";

/** Returns a function that sets its colour and text. */
function lamp(parent, props) {
  const style = {
    font: props.font(),
    color: props.color("foreground_color", "black"),
    borderColor: props.color("line_color", "rgb(50 50 50 / 0.7)"),
  };
  const element = h(props.flag("square") ? "div.lamp.square" : "div.lamp", { style, role: "img" });
  parent.append(element);
  return (state, color, text, meaning) => {
    element.style.backgroundColor = state.connected ? color : NO_VALUE;
    element.ariaLabel = state.connected ? meaning : "disconnected";
    setText(element, state.connected ? text : "");
  };
}

export function led(widget) {
  const { box, props } = widget;
  const [set, bit, fromPv] = [lamp(box, props), props.number("bit", -1), props.flag("labels_from_pv")];
  const colors = [props.color("off_color", OFF), props.color("on_color", ON)];
  const labels = [props.text("off_label"), props.text("on_label")];
  bind(widget, (state) => {
    const index = Number(isOn(state, bit));
    set(state, colors[index], ((fromPv && state.labels) || labels)[index] ?? "", index ? "on" : "off");
  });
}

export function multi_state_led(widget) {
  const { box, props } = widget;
  const set = lamp(box, props);
  const states = new Map(
    props
      .items("states")
      .map((each, index) => [each.number("value", index), [each.color("color", OFF), each.text("label")]]),
  );
  const fallback = [props.color("fallback_color", "rgb(255 0 255)"), props.text("fallback_label", "Err")];
  bind(widget, (state) => {
    const [color, text] = states.get(Math.trunc(state.value)) ?? fallback;
    set(state, color, text, text || (state.text ?? String(state.value)));
  });
}

export function byte_monitor(widget) {
  const { box, props } = widget;
  const [first, count, across] = [
    props.number("startBit"),
    props.number("numBits", 8),
    props.flag("horizontal", true),
  ];
  const colors = [props.color("off_color", OFF), props.color("on_color", ON)];
  const labels = props.texts("labels");
  const [width, height] = [props.number("width", 160), props.number("height", 20)];
  const size = across ? Math.min(width / count, height) : Math.min(height / count, width);
  const bits = h(across ? "div.bits.across" : "div.bits", {
    style: { font: props.font(), color: props.color("foreground_color", "black") },
  });
  const lamps = Array.from({ length: count }, (_, index) => {
    const holder = h("div", { style: { width: `${size}px`, height: `${size}px` } });
    bits[props.flag("bitReverse") ? "append" : "prepend"](
      h("div.bit", {}, holder, labels[index] && h("span", {}, labels[index])),
    );
    return lamp(holder, props);
  });
  box.append(bits);
  bind(widget, (state) =>
    lamps.forEach((set, index) => {
      const on = isOn(state, first + index);
      set(state, colors[Number(on)], "", on ? "on" : "off");
    }),
  );
}

export function progressbar(widget) {
  const { box, props } = widget;
  const fill = h("div", { style: { background: props.color("fill_color", "rgb(60 255 60)") } });
  const side = props.flag("horizontal", true) ? "width" : "height";
  const scale = props.flag("log_scale") ? Math.log10 : Number;
  const [fromPv, own] = [
    props.flag("limits_from_pv", true),
    [props.number("minimum"), props.number("maximum", 100)],
  ];
  box.append(
    h("div.progress", { style: { background: props.color("background_color", "rgb(250 250 250)") } }, fill),
  );
  bind(widget, (state) => {
    const [low, high] = (fromPv && state.min < state.max ? [state.min, state.max] : own).map((limit) =>
      scale(limit),
    );
    const part = state.connected ? (scale(state.value) - low) / (high - low) || 0 : 0;
    fill.style[side] = `${100 * Math.min(Math.max(part, 0), 1)}%`;
  });
}
