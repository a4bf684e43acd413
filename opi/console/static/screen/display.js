// Draws a .bob file. A widget type is drawn by the function of its name, given { box, props, life }.

import { h } from "../dom.js";
import * as buttons from "./buttons.js";
import * as charts from "./charts.js";
import { byte_monitor, led, multi_state_led, progressbar } from "./lamps.js";
import { Properties } from "./properties.js";
import * as shapes from "./shapes.js";
import * as texts from "./texts.js";

const DRAWERS = new Map(
  Object.entries({
    ...texts,
    ...buttons,
    ...shapes,
    ...charts,
    byte_monitor,
    led,
    multi_state_led,
    progressbar,
    group,
  }),
);
const [BOX, TITLE_BAR, LINE] = [0, 1, 2];

/** `macros` are those of the caller. Returns the display's element and title. */
export function drawDisplay(xml, macros, life) {
  const { documentElement } = new DOMParser().parseFromString(xml, "application/xml");
  if (documentElement.tagName !== "display") throw new Error("this is not a Phoebus display");
  const props = Properties.scoped(documentElement, macros);
  const style = {
    width: `${props.number("width", 800)}px`,
    height: `${props.number("height", 600)}px`,
    background: props.color("background_color", "white"),
  };
  return { element: h("div.display", { style }, drawWidgets(props, life)), title: props.text("name") };
}

function drawWidgets(parent, life) {
  return parent
    .widgets()
    .filter((props) => props.flag("visible", true))
    .map((props) => drawWidget(props, life));
}

function drawWidget(props, life) {
  const pixels = (name, fallback) => `${props.number(name, fallback)}px`;
  const style = {
    left: pixels("x"),
    top: pixels("y"),
    width: pixels("width", 100),
    height: pixels("height", 20),
  };
  const box = h("div.widget", { style, "data-type": props.type, title: props.text("tooltip") });
  try {
    if (!DRAWERS.has(props.type)) throw new Error("a widget that only Phoebus draws");
    if (props.items("rules").length + props.items("scripts").length)
      throw new Error("rules and scripts run only in Phoebus");
    DRAWERS.get(props.type)({ box, props, life });
  } catch (error) {
    box.replaceChildren(h("div.undrawn", { title: error.message }, `${props.type}: ${error.message}`));
  }
  return box;
}

function group({ box, props, life }) {
  const [look, line] = [props.number("style"), props.color("line_color", "black")];
  const inset = 2 + Math.floor(1.2 * props.fontSize());
  const [left, top] = { [BOX]: [inset, inset], [TITLE_BAR]: [1, inset + 1], [LINE]: [1, 1] }[look] ?? [0, 0];
  const background = props.color("background_color", "white");
  if (!props.flag("transparent")) box.style.background = background;
  if (look <= LINE)
    box.append(
      h("div.outline", { style: { inset: `${look === BOX ? inset / 2 : 0}px`, borderColor: line } }),
    );
  if (look <= TITLE_BAR) {
    const place = look === BOX ? { left: `${inset}px`, background } : { width: "100%", background: line };
    box.append(
      h(
        "div.caption",
        { style: { font: props.font(), color: props.color("foreground_color", "black"), ...place } },
        props.text("name"),
      ),
    );
  }
  Object.assign(box, { role: "group", ariaLabel: props.text("name") });
  box.append(h("div.content", { style: { left: `${left}px`, top: `${top}px` } }, drawWidgets(props, life)));
}
