// Buttons, and widgets that choose among states.

import { address } from "../api.js";
import { button, h } from "../dom.js";
import { watch, write } from "../pvs.js";
import { agreed, bind, isOn, mayWrite, setText, writeIfAgreed } from "./binding.js";
import { OFF, ON } from "./lamps.js";

const GREY = "rgb(210 210 210)";

function face(props) {
  const background = props.flag("transparent")
    ? { background: "none", borderColor: "transparent", boxShadow: "none" }
    : { backgroundColor: props.color("background_color", GREY) };
  return { ...props.textStyle(1, 1), ...background };
}

/** Where an action leads, if it is a link. */
function destination(action) {
  if (action.type === "open_webpage")
    return /^https?:/i.test(action.text("url")) ? action.text("url") : undefined;
  if (action.type !== "open_display") return undefined;
  const macros = Object.fromEntries([...action.macros, ...action.definedMacros()]);
  return address(`screen/${encodeURIComponent(action.text("file"))}`, macros);
}

export function action_button(widget) {
  const { box, props, life } = widget;
  const actions = props.items("actions");
  const description = actions.map((each) => each.text("description")).join(", ");
  const text = props.text("text", "$(actions)").replace("$(actions)", description);
  const href = actions.length === 1 && destination(actions[0]);
  if (href) {
    const target = actions[0].text("target", "replace") === "replace" && href.startsWith("#") ? "" : "_blank";
    box.append(
      h(
        "a.push",
        { href, target, rel: "noreferrer", style: face(props), ariaLabel: text.trim() || description },
        text,
      ),
    );
    return void bind(widget, () => {});
  }
  if (
    actions.some((each) => each.type !== "write_pv") ||
    (actions.length > 1 && props.part("actions").element.getAttribute("execute_as_one") !== "true")
  ) {
    throw new Error("a menu of actions, or an action that only Phoebus can run");
  }
  const writes = actions.map((each) => [each.text("pv_name", "$(pv_name)"), each.text("value", "0")]);
  const press = async () => (await agreed(props)) && writes.forEach(([name, value]) => write(name, value));
  const element = button(text, press, { className: "push", style: face(props) });
  const writable = new Map();
  const note = (state) => {
    writable.set(state.pv, mayWrite(props, state));
    element.disabled = [...writable.values()].includes(false);
  };
  for (const [name] of writes) watch(name, note, life);
  bind(widget, () => {});
  box.append(element);
}

/** It toggles. The momentary modes are not drawn, since a lost socket would leave the PV pressed. */
export function bool_button(widget) {
  const { box, props } = widget;
  if (props.number("mode") !== 0) throw new Error("a momentary button");
  const bit = props.number("bit");
  const [lamp, text] = [props.flag("show_led", true) && h("span.lamp"), h("span")];
  const press = () => {
    const on = isOn(latest(), bit);
    const ask = [false, true, !on, on][props.number("show_confirm_dialog")];
    writeIfAgreed(props, bit < 0 ? Number(!on) : latest().value ^ (1 << bit), ask);
  };
  const element = button([lamp, text], press, { className: "push", style: face(props) });
  const latest = bind(widget, (state) => {
    const on = isOn(state, bit);
    element.disabled = !mayWrite(props, state);
    element.ariaPressed = String(on);
    (lamp || element).style.backgroundColor = on
      ? props.color("on_color", ON)
      : props.color("off_color", OFF);
    setText(
      text,
      (props.flag("labels_from_pv") && state.labels?.[Number(on)]) ||
        (on ? props.text("on_label", "On") : props.text("off_label", "Off")),
    );
  });
  box.append(element);
}

/** Calls `build(items)` whenever the items change, and `show(index, enabled)` for every state. */
function bindItems(widget, build, show) {
  const { props } = widget;
  const own = props.flag("items_from_pv", true) ? undefined : props.texts("items");
  let built;
  bind(widget, (state) => {
    const items = own ?? state.labels ?? [];
    if (built !== items.join("\0")) build(items, (index) => writeIfAgreed(props, own ? own[index] : index));
    built = items.join("\0");
    const index = own
      ? own.findIndex((item) => item === state.text || Number(item) === state.value)
      : state.value;
    show(state.connected ? index : -1, mayWrite(props, state));
  });
}

export function choice(widget) {
  const { box, props } = widget;
  const row = h(props.flag("horizontal", true) ? "div.choice" : "div.choice.down", {
    role: "group",
    ariaLabel: props.text("pv_name"),
  });
  const [plain, selected] = [
    props.color("background_color", GREY),
    props.color("selected_color", "rgb(200 200 200)"),
  ];
  const build = (items, choose) =>
    row.replaceChildren(
      ...items.map((item, index) =>
        button(item, () => choose(index), { className: "push", style: face(props) }),
      ),
    );
  bindItems(widget, build, (current, enabled) =>
    [...row.children].forEach((each, index) => {
      each.disabled = !enabled;
      each.ariaPressed = String(index === current);
      each.style.backgroundColor = index === current ? selected : plain;
    }),
  );
  box.append(row);
}

export function combo(widget) {
  const { box, props } = widget;
  const menu = h("select.push", {
    style: { ...face(props), textAlign: "left" },
    ariaLabel: props.text("pv_name"),
  });
  let shown;
  const build = (items, choose) => {
    menu.replaceChildren(...items.map((item) => h("option", {}, item)));
    shown = undefined;
    menu.onchange = () => {
      choose(menu.selectedIndex);
      menu.selectedIndex = shown; // it shows the PV, not the wish
    };
  };
  // In a closed menu these keys would write each state that they pass.
  menu.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !/^(Arrow|Page|Home|End|\S$)/.test(event.key))
      return;
    event.preventDefault();
    menu.showPicker?.();
  };
  bindItems(widget, build, (current, enabled) => {
    menu.disabled = !enabled;
    if (current !== shown) menu.selectedIndex = shown = current;
  });
  box.append(menu);
}
