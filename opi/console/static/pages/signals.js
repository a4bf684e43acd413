// Finding any signal, with its value and alarm.

import { address, get, remember } from "../api.js";
import { attempt } from "../dialogs.js";
import { button, card, field, form, h, note, pager, select, table } from "../dom.js";
import { settled, successive } from "../lifetime.js";
import { liveCells, probe } from "../probe.js";

export async function show(root, { query, life }) {
  const nextLife = successive(life);
  const chosen = new Set();
  const results = h("div", {}, note("Listing the facility's signals…"));
  const words = h("input.wide", {
    type: "search",
    value: query.get("q") ?? "",
    maxLength: 200,
    placeholder: "Words of a name or description, or a pattern such as TEL2:*:PRES",
  });
  const ioc = select([["", "All"]], "", () => find(0));
  const plot = button("Plot the ticked", () => (location.hash = address("plot", { pv: [...chosen] })), {
    disabled: true,
  });

  const tick = (name) => {
    const onchange = ({ target }) => {
      chosen[target.checked ? "add" : "delete"](name);
      plot.disabled = !chosen.size;
    };
    return h(
      "td.tick",
      {},
      h("input", { type: "checkbox", checked: chosen.has(name), ariaLabel: `Tick ${name}`, onchange }),
    );
  };

  const find = attempt("Cannot search.", async (start, owner = ioc.value) => {
    const rowsLife = nextLife();
    const wanted = { q: words.value.trim(), ioc: owner, start: start || "" };
    remember("signals", wanted);
    const { signals, total, page, iocs } = await get("/api/signals", wanted, rowsLife);
    if (ioc.length === 1) ioc.append(...iocs.map((name) => h("option", { selected: name === owner }, name)));
    // A field, or a PV of an IOC outside the facility, is in no list.
    const guess =
      !total && /^[^\s*?]+:[^\s*?]+$/.test(wanted.q)
        ? [{ name: wanted.q, description: "Not a record of this facility" }]
        : [];
    const rows = [...signals, ...guess].map(({ name, description, type, ioc }) => [
      tick(name),
      button(name, () => probe(name), { className: "link" }),
      description,
      ...liveCells(name, rowsLife),
      type,
      ioc,
      h("a", { href: address("plot", { pv: name }), ariaLabel: `Plot ${name}` }, "Plot"),
    ]);
    const titles = ["", "Signal", "Description", "Value", "Alarm", "Time", "Record", "IOC", ""];
    results.replaceChildren(
      total ? pager(start, page, total, find) : note("No signal of the facility matches."),
      rows.length ? table(titles, rows) : "",
    );
  });

  words.oninput = settled(life, () => find(0));
  root.append(
    h(
      "div.sheet",
      {},
      card(
        "Signals",
        form(() => find(0), field("Find", words), field("IOC", ioc), plot),
        results,
      ),
    ),
  );
  words.focus();
  await find(Number(query.get("start")) || 0, query.get("ioc") ?? "");
  return "Signals";
}
