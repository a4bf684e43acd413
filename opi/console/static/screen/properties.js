// Reading the properties of a .bob element. Each reader takes Phoebus's default as its last argument.

import { expand } from "./macros.js";

const ALIGNMENTS = ["flex-start", "center", "flex-end"];

export class Properties {
  /** `macros` is a Map. A macro that it lacks may name a property of `widget`. */
  constructor(element, macros, widget = element) {
    this.element = element;
    this.macros = macros;
    this.widget = widget;
  }

  /** For a display or a widget, whose own macros win over those it inherits. */
  static scoped(element, inherited) {
    return new Properties(
      element,
      new Map([...inherited, ...new Properties(element, inherited).definedMacros()]),
    );
  }

  get type() {
    return this.element.getAttribute("type");
  }

  definedMacros() {
    return [...(child(this.element, "macros")?.children ?? [])].map((each) => [
      each.tagName,
      this.expand(each.textContent),
    ]);
  }

  expand(text) {
    return expand(text, (name) => this.macros.get(name) ?? child(this.widget, name)?.textContent);
  }

  text(name, fallback = "") {
    return this.expand(child(this.element, name)?.textContent ?? fallback);
  }

  number(name, fallback = 0) {
    const value = parseFloat(this.text(name));
    return Number.isNaN(value) ? fallback : value;
  }

  flag(name, fallback = false) {
    return this.text(name, String(fallback)) === "true";
  }

  /** As CSS. */
  color(name, fallback) {
    const color = child(child(this.element, name), "color");
    if (!color) return fallback;
    const [red, green, blue, alpha] = ["red", "green", "blue", "alpha"].map((part) =>
      Number(color.getAttribute(part) ?? 255),
    );
    return `rgb(${red} ${green} ${blue} / ${alpha / 255})`;
  }

  fontSize(name = "font") {
    return Number(child(child(this.element, name), "font")?.getAttribute("size") ?? 14);
  }

  /** As CSS. Liberation's fonts have the metrics of the fallbacks named here. */
  font(name = "font") {
    const font = child(child(this.element, name), "font");
    const [family, style] = [
      font?.getAttribute("family") ?? "Liberation Sans",
      font?.getAttribute("style") ?? "",
    ];
    const others = /mono/i.test(family) ? '"Courier New", monospace' : "Arial, Helvetica, sans-serif";
    return `${style.includes("ITALIC") ? "italic " : ""}${style.includes("BOLD") ? "bold " : ""}${this.fontSize(name)}px/1.15 ${JSON.stringify(family)}, ${others}`;
  }

  /** CSS for a flex box that holds text. */
  textStyle(horizontal = 0, vertical = 0) {
    const across = this.number("horizontal_alignment", horizontal);
    return {
      font: this.font(),
      color: this.color("foreground_color", "black"),
      textAlign: ["left", "center", "right"][across],
      justifyContent: `safe ${ALIGNMENTS[across]}`,
      alignItems: `safe ${ALIGNMENTS[this.number("vertical_alignment", vertical)]}`,
    };
  }

  /** A property that has properties, such as an axis. */
  part(name) {
    return new Properties(child(this.element, name), this.macros, this.widget);
  }

  /** The items of a list, such as traces. */
  items(name) {
    return [...(child(this.element, name)?.children ?? [])].map(
      (each) => new Properties(each, this.macros, this.widget),
    );
  }

  texts(name) {
    return this.items(name).map((each) => this.expand(each.element.textContent));
  }

  widgets() {
    return [...this.element.children]
      .filter((each) => each.tagName === "widget")
      .map((each) => Properties.scoped(each, this.macros));
  }
}

function child(element, name) {
  for (const each of element?.children ?? []) if (each.tagName === name) return each;
}
