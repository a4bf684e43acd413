// Everything about one PV, in a dialog; and the live cells that tables share.

import { about, address } from "./api.js";
import { dialog } from "./dialogs.js";
import { facts, h } from "./dom.js";
import { alarmText, plainValue, shortNumber } from "./format.js";
import { watch } from "./pvs.js";
import { localTime, stampOf } from "./times.js";

/** Table cells with a PV's value, alarm and time. */
export function liveCells(name, life) {
  const [value, alarm, time] = [h("td.value"), h("span.severity"), h("td.time")];
  const show = (state) => {
    value.textContent = state.connected ? plainValue(state) : "";
    alarm.textContent = alarmText(state);
    alarm.dataset.severity = state.severity;
    time.textContent = stampOf(state);
  };
  watch(name, show, life);
  return [value, h("td.alarm", {}, alarm), time];
}

export async function probe(name) {
  const open = new AbortController();
  const details = h("div");
  const description = h("p.note");
  watch(name, (state) => details.replaceChildren(facts(factsOf(state))), open.signal);
  watch(`${name.split(".")[0]}.DESC`, (state) => (description.textContent = state.text ?? ""), open.signal);
  const links = h(
    "p.links",
    {},
    h("a", { href: address("plot", { pv: name }) }, "Plot"),
    about.archiver && h("a", { href: address("archive", { q: name }) }, "Archive settings"),
  );
  await dialog(name, [description, details, links]);
  open.abort();
}

function factsOf(state) {
  const alarm = h("span.severity", { "data-severity": state.severity }, alarmText(state));
  if (!state.connected) return [["Alarm", alarm]];
  const limits = (...keys) => keys.map((key) => shortNumber(Number(state[key]))).join(" to ");
  const given = (key) => Number(state[key]) || 0;
  const ranges = {
    "Display range": ["min", "max"],
    "Minor alarm outside": ["warn_low", "warn_high"],
    "Major alarm outside": ["alarm_low", "alarm_high"],
  };
  return [
    ["Value", plainValue(state)],
    ["Alarm", alarm],
    ["Time", stampOf(state) === "never" ? "never processed" : localTime(state.time, true)],
    ["Type", state.vtype.slice(1)],
    ["Access", state.readonly ? "read" : "read and write"],
    ...(state.labels ? [["States", state.labels.join(", ")]] : []),
    ...Object.entries(ranges)
      .filter(([, keys]) => keys.some(given))
      .map(([title, keys]) => [title, limits(...keys)]),
  ];
}
