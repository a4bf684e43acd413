// Choosing a period: { span } up to now, or { from, to }.

import { now } from "../api.js";
import { showError } from "../dialogs.js";
import { button, field, form, h } from "../dom.js";
import { iso, localTime, parseSpan, parseTime } from "../times.js";

const SPANS = ["1 min", "10 min", "1 h", "8 h", "1 d", "7 d", "30 d"];
const LATEST = 4e9;

export function periodIn(query, fallback) {
  const [from, to] = ["from", "to"].map((key) => parseTime(query.get(key)));
  return from >= 0 && from < to && to < LATEST
    ? { from, to }
    : { span: Math.min(parseSpan(query.get("span") ?? ""), now()) || fallback };
}

export const rangeOf = ({ span, from, to }) => (span ? [now() - span, now()] : [from, to]);
export const queryOf = ({ span, from, to }) =>
  span ? { span: `${Math.round(span)}s` } : { from: iso(from), to: iso(to) };

/** Returns the controls, and a function that makes them show a period. `choose` hears of the user's. */
export function periodControls(choose, spans = SPANS) {
  let period;
  const [from, to] = [0, 1].map(() => h("input", { type: "datetime-local", step: 1, required: true }));
  const presets = spans.map((text) => button(text, () => choose({ span: parseSpan(text) })));
  const move = (start, end) => () => {
    const [first, last] = rangeOf(period);
    const [newFirst, newLast] = [start, end].map((part) => Math.max(first + part * (last - first), 0));
    choose(
      newLast >= now()
        ? { span: Math.min(Math.max(newLast - newFirst, 1), now()) }
        : { from: newFirst, to: Math.max(newLast, newFirst + 0.1) },
    );
  };
  const submit = () => {
    const [first, last] = [from, to].map((input) => parseTime(input.value));
    if (first >= 0 && first < last && last < LATEST) choose({ from: first, to: last });
    else showError("No such period.", "It must start after 1970, and before it ends.");
  };
  const moves = [
    button("◂ Earlier", move(-0.5, 0.5)),
    button("Zoom in", move(0.25, 0.75)),
    button("Zoom out", move(-0.5, 1.5)),
    button("Later ▸", move(0.5, 1.5)),
  ];
  const element = form(
    submit,
    h("div.joined", {}, presets),
    h("div.joined", {}, moves),
    field("From", from),
    field("to", to),
    h("button", {}, "Show"),
  );
  const showPeriod = (shown) => {
    period = shown;
    presets.forEach((each, index) => (each.ariaPressed = String(parseSpan(spans[index]) === period.span)));
    [from.value, to.value] = rangeOf(period).map((time) => localTime(time).replace(" ", "T"));
  };
  return [element, showPeriod];
}
