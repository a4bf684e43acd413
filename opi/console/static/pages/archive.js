// Adding, pausing and inspecting archived PVs.

import { address, changer, get, post, remember } from "../api.js";
import { attempt, confirm, dialog, inform } from "../dialogs.js";
import { button, card, facts, field, form, h, note, pager, select, table } from "../dom.js";
import { every, settled, successive } from "../lifetime.js";
import { localTime, parseTime } from "../times.js";

const BPL = "/archiver/mgmt/bpl/";
const PAGE = 100;
const LISTS = {
  getAllPVs: "All",
  getPausedPVsReport: "Paused",
  getCurrentlyDisconnectedPVs: "Disconnected",
  getNeverConnectedPVs: "Never connected",
};

export async function show(root, { query, life }) {
  const nextLife = successive(life);
  const [health, results] = [h("div.figures"), h("div")];
  const words = h("input.wide", {
    type: "search",
    value: query.get("q") ?? "",
    maxLength: 200,
    placeholder: "Part of a name, or a pattern such as TEL2:*:PRES",
  });
  const list = select(
    Object.entries(LISTS),
    Object.hasOwn(LISTS, query.get("list")) ? query.get("list") : "getAllPVs",
    () => find(0),
  );
  let start = 0;
  let shown;

  async function refresh() {
    const asking = nextLife();
    const [[metrics], listed] = await Promise.all([
      get(`${BPL}getApplianceMetrics`, {}, asking),
      get(BPL + list.value, { limit: -1 }, asking),
    ]);
    const names = listed.map((each) => each.pvName ?? each).filter(matcher(words.value));
    if (start >= names.length) start = 0;
    const statuses = names.length
      ? await get(`${BPL}getPVStatus`, { pv: names.slice(start, start + PAGE) }, asking)
      : [];
    health.replaceChildren(...figures(metrics));
    // The rows stay while only their times change, so that they keep the focus.
    const key = JSON.stringify([
      start,
      names.length,
      statuses.map((each) => ({ ...each, lastEvent: 0, lastRotateLogs: 0 })),
    ]);
    if (key !== shown) {
      const rows = statuses.map((each) => row(each, () => find(start)));
      results.replaceChildren(
        ...(rows.length
          ? [
              pager(start, PAGE, names.length, find),
              table(["PV", "State", "Sampling", "Last sample", "Connections lost", ""], rows),
            ]
          : [note("No archived PV matches.")]),
      );
    }
    shown = key;
    results
      .querySelectorAll("td.time")
      .forEach((cell, index) => (cell.textContent = lastSample(statuses[index])));
  }

  const find = attempt("Cannot read the archive.", (first) => {
    start = first;
    remember("archive", { q: words.value, list: list.value === "getAllPVs" ? "" : list.value });
    return refresh();
  });
  const added = (names) => {
    [words.value, list.value] = [names.length === 1 ? names[0] : "", "getAllPVs"];
    find(0);
  };
  const showFailure = (error) =>
    error.name === "AbortError" ||
    health.replaceChildren(
      h("p.problem", { role: "alert" }, `What follows may be out of date: ${error.message}`),
    );

  words.oninput = settled(life, () => find(0));
  const finder = form(() => find(0), field("Find", words), field("Show", list));
  root.append(
    h(
      "div.sheet",
      {},
      card("Archiver", health),
      card("Add PVs", adder(query.get("add") ?? "", added)),
      card("Archived PVs", finder, results),
    ),
  );
  await refresh().catch(showFailure);
  every(life, 3, () => refresh().catch(showFailure));
  return "Archive";
}

function matcher(text) {
  const wanted = text.trim().toLowerCase();
  const parts = wanted.split(/\*+/).map((part) => part.replace(/[^\w?]/g, "\\$&").replaceAll("?", "."));
  const glob = /[*?]/.test(wanted) && new RegExp(`^${parts.join(".*")}$`, "i");
  return (name) => (glob ? glob.test(name) : name.toLowerCase().includes(wanted));
}

function figures(metrics) {
  const count = (key) => Number(metrics[key]).toLocaleString("en");
  return [
    ["State", metrics.status, metrics.status !== "Working"],
    ["PVs", count("pvCount")],
    ["Connected", count("connectedPVCount")],
    ["Disconnected", count("disconnectedPVCount"), metrics.disconnectedPVCount !== "0"],
    ["Paused", count("pausedPVCount")],
    ["Samples a second", Math.round(metrics.eventRate).toLocaleString("en")],
    ["Growth", `${Number(metrics.dataRateGBPerDay).toFixed(2)} GB a day`],
  ].map(([title, value, bad]) => h(bad ? "div.bad" : "div", {}, h("strong", {}, value), title));
}

/** The archiver spells it as "Jan/31/2025 13:05:09 +00:00". */
function lastSample({ lastEvent = "" }) {
  const time = parseTime(lastEvent.replaceAll("/", " "));
  return Number.isNaN(time) ? lastEvent : localTime(time);
}

function row(status, changed) {
  const { pvName: pv, connectionState, isMonitored, samplingPeriod } = status;
  const [paused, waiting] = [status.status === "Paused", status.status === "Initial sampling"];
  const state = waiting ? "Never connected" : connectionState === "false" ? "Disconnected" : status.status;
  const [verb, call] = paused
    ? ["Resume", "resumeArchivingPV"]
    : waiting
      ? ["Withdraw", "abortArchivingPV"]
      : ["Pause", "pauseArchivingPV"];
  const change = async () => {
    if (
      verb === "Pause" &&
      !(await confirm(`Pause ${pv}? Nothing of it is stored until it is resumed.`, "Pause"))
    )
      return;
    const reply = await post(BPL + call, { pv });
    if (reply.validation) throw new Error(reply.validation);
    changed();
  };
  return [
    button(
      pv,
      attempt(`Cannot inspect ${pv}.`, () => inspect(pv)),
      { className: "link" },
    ),
    h(
      "span.severity",
      { "data-severity": waiting || connectionState === "false" ? "UNDEFINED" : paused ? "PAUSED" : "NONE" },
      state,
    ),
    isMonitored && (isMonitored === "true" ? "Every change" : `Every ${Number(samplingPeriod)} s`),
    h("td.time"),
    status.connectionLossRegainCount,
    h(
      "td.links",
      {},
      h("a", { href: address("plot", { pv }), ariaLabel: `Plot ${pv}` }, "Plot"),
      button(verb, attempt("Not changed.", change), {
        className: "link",
        ariaLabel: `${verb} ${pv}`,
        ...changer(),
      }),
    ),
  ];
}

async function inspect(pv) {
  const [details, outages] = await Promise.all([
    get(`${BPL}getPVDetails`, { pv }),
    get(`${BPL}getOutages`, { pv, limit: 10 }),
  ]);
  const time = (text) => (text ? localTime(parseTime(text)) : "now");
  const gaps = outages.length
    ? table(
        ["Not archived from", "To", "Reason"],
        outages.map((each) => [time(each.from), time(each.to), each.reason]),
      )
    : note("No outage is on record.");
  await dialog(pv, [facts(details.slice(1).map(({ name, value }) => [name.replace(/:$/, ""), value])), gaps]);
}

function adder(first, added) {
  const names = h("textarea.wide", {
    rows: 1,
    required: true,
    value: first,
    spellcheck: false,
    placeholder: "Names, with spaces or lines between them",
  });
  const period = h("input.short", {
    type: "number",
    min: 0.1,
    step: "any",
    value: 1,
    required: true,
    disabled: true,
  });
  const method = select(
    [
      ["MONITOR", "Every change"],
      ["SCAN", "At intervals"],
    ],
    "MONITOR",
    (value) => (period.disabled = value !== "SCAN"),
  );
  const add = async () => {
    const listed = names.value.split(/[\s,]+/).filter(Boolean);
    const sampling = period.disabled ? {} : { samplingmethod: "SCAN", samplingperiod: period.value };
    const replies = await post(`${BPL}archivePV`, sampling, JSON.stringify(listed));
    const known = replies.filter((each) => each.status === "Already submitted").length;
    inform(`Added ${replies.length - known} to the archive${known ? `; ${known} already there` : ""}.`);
    names.value = "";
    added(listed);
  };
  return form(
    attempt("Not added.", add),
    field("PVs", names),
    field("Store", method),
    field("Seconds", period),
    h("button", changer(), "Archive"),
  );
}
