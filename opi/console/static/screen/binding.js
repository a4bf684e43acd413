// What all widgets with a PV share: the alarm border, the tooltip, the details dialog and writing.

import { confirm } from "../dialogs.js";
import { alarmText, plainValue } from "../format.js";
import { probe } from "../probe.js";
import { watch, write } from "../pvs.js";

/** Call `show` with each state of the widget's PV. Returns a function that gives the latest. */
export function bind({ box, props, life }, show) {
  const name = props.text("pv_name");
  let latest = { pv: "", connected: false, readonly: true };
  if (!name) return () => latest;
  const sensitive = props.flag("border_alarm_sensitive", true);
  const update = (state) => {
    latest = state;
    const border = sensitive || !state.connected ? state.severity : "NONE";
    if (box.dataset.severity !== border) box.dataset.severity = border;
    show(state);
  };
  box.dataset.pv = name;
  box.onpointerenter = () =>
    (box.title = props.text("tooltip").replace("$(pv_value)", "") || describe(latest));
  box.oncontextmenu = (event) => {
    event.preventDefault();
    probe(name);
  };
  watch(name, update, life);
  return () => latest;
}

const describe = (state) =>
  [state.pv, state.connected && plainValue(state).slice(0, 200), alarmText(state)].filter(Boolean).join("\n");

export const mayWrite = (props, state) => props.flag("enabled", true) && !state.readonly;

/** Whether to go ahead, after asking if the widget wants that. */
export async function agreed(props, ask = props.flag("show_confirm_dialog")) {
  return !ask || confirm(props.text("confirm_message", "Are you sure that you want to do this?"));
}

export async function writeIfAgreed(props, value, ask) {
  if (await agreed(props, ask)) write(props.text("pv_name"), value);
}

/** A bit of the value; with a negative `bit`, whether it is other than zero. */
export const isOn = (state, bit) =>
  state.connected && (bit < 0 ? Boolean(state.value) : Boolean((state.value >>> bit) & 1));

/** Changing the text lays out the page anew, even if it is the same. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}
