// Widgets that show or take text.

import { h } from "../dom.js";
import { formatValue, isNumber, typedValue } from "../format.js";
import { write } from "../pvs.js";
import { bind, mayWrite, setText } from "./binding.js";

const READBACK = "rgb(240 240 240)";

function textBox({ box, props }, transparent, background) {
  const style = {
    ...props.textStyle(),
    background: props.flag("transparent", transparent) ? "none" : props.color("background_color", background),
    whiteSpace: props.flag("wrap_words", true) ? "pre-wrap" : "pre",
    border: `${props.number("border_width")}px solid ${props.color("border_color", "black")}`,
  };
  const turns = props.number("rotation_step");
  if (turns % 2) style.writingMode = "vertical-rl";
  if (turns === 1 || turns === 2) style.rotate = "180deg";
  const text = h("span");
  box.append(h("div.text", { style }, text));
  return text;
}

function formatter(props) {
  const options = {
    format: props.number("format"),
    precision: props.number("precision", -1),
    units: props.flag("show_units", true),
  };
  return (state) => (state.connected ? formatValue(state, options) : `<${state.pv}>`);
}

export function label(widget) {
  textBox(widget, true, "white").textContent = widget.props.text("text", "Label text");
}

export function textupdate(widget) {
  const [text, format] = [textBox(widget, false, READBACK), formatter(widget.props)];
  bind(widget, (state) => setText(text, format(state)));
}

/** Enter writes. Escape, or leaving, gives up what was typed. */
export function textentry(widget) {
  const { box, props } = widget;
  const format = formatter(props);
  const lines = props.flag("multi_line");
  const style = {
    ...props.textStyle(),
    backgroundColor: props.color("background_color", "rgb(128 255 255)"),
  };
  const input = h(lines ? "textarea.entry" : "input.entry", {
    style,
    spellcheck: false,
    ariaLabel: props.text("pv_name"),
  });
  const isEditing = () => input.classList.contains("editing");
  const show = (state) => {
    input.readOnly = !mayWrite(props, state);
    if (input.readOnly) input.classList.remove("editing");
    if (isEditing() || input.value === format(state)) return;
    input.value = format(state);
    if (document.activeElement === input) input.select();
  };
  const latest = bind(widget, show);
  const restore = () => {
    input.classList.remove("editing");
    show(latest());
  };
  input.oninput = () => input.classList.add("editing");
  input.onfocus = () => lines || input.select();
  input.onblur = restore;
  input.onkeydown = (event) => {
    const enter = event.key === "Enter" && (!lines || event.ctrlKey) && !event.repeat;
    if (enter && !input.readOnly) {
      // Untouched text is rounded, and writing it would move the setting.
      const same = isNumber(latest()) && !isEditing();
      write(latest().pv, same ? latest().value : typedValue(input.value, latest(), props.number("format")));
    }
    if (enter || event.key === "Escape") restore();
  };
  box.append(input);
}
