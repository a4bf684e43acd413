// The names of a chart's traces, with the values under the cursor.

import { button, h } from "../dom.js";
import { shortNumber } from "../format.js";

export class Legend {
  /** Clicking a name calls `toggle(index, shown)`. */
  constructor(traces, toggle) {
    this.place = h("span.place");
    this.units = traces.map(() => h("span.note"));
    this.values = traces.map(() => h("span.reading"));
    const entries = traces.map((trace, index) => {
      const press = () => {
        entry.ariaPressed = String(entry.ariaPressed !== "true");
        toggle(index, entry.ariaPressed === "true");
      };
      const entry = button(
        [h("i", { style: { background: trace.color } }), trace.name, this.values[index], this.units[index]],
        press,
        { ariaPressed: "true", title: trace.pv ?? "" },
      );
      return entry;
    });
    this.element = h("div.legend", {}, entries, this.place);
  }

  setUnits(index, units = "") {
    if (this.units[index].textContent !== units) this.units[index].textContent = units;
  }

  /** Without arguments, the cursor has left. */
  read(place = "", values = undefined) {
    this.place.textContent = place;
    this.values.forEach((each, index) => (each.textContent = values ? shortNumber(values[index]) : ""));
  }
}
