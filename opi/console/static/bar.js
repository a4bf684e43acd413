// The bar above every page: where to go, the alarm summary, who may write, and the clock.

import { about, address, now, post, request } from "./api.js";
import { attempt, dialog } from "./dialogs.js";
import { button, field, h } from "./dom.js";
import { plainValue } from "./format.js";
import { every } from "./lifetime.js";
import { watch } from "./pvs.js";
import { localTime } from "./times.js";

const FOR_EVER = new AbortController().signal;

export function drawBar() {
  const places = [
    ["Screens", "screen/main.bob", true],
    ["Signals", "signals", true],
    ["Plot", "plot", true],
    ["Shots", "shots", about.shots],
    ["Archive", "archive", about.archiver],
    ["Machine states", "states", about.states],
  ].filter(([, , present]) => present);
  const clock = h("time", {}, localTime(now()));
  every(FOR_EVER, 0.5, () => (clock.textContent = localTime(now())));
  document.getElementById("bar").append(
    h("a.name", { href: "#/" }, about.name),
    h(
      "nav",
      {},
      places.map(([text, page]) => h("a", { href: address(page), "data-page": page.split("/")[0] }, text)),
    ),
    h("div.state", {}, about.alarms && alarmSummary(about.alarms), access(), clock),
  );
}

export function markPage(page) {
  for (const each of document.querySelectorAll("#bar nav a"))
    each.ariaCurrent = each.dataset.page === page ? "page" : null;
}

function alarmSummary({ screen, severity, unacknowledged }) {
  const [level, count] = [h("span"), h("span")];
  const summary = h("a.alarms", { href: address(`screen/${screen}`) }, level, count);
  const showLevel = (state) => {
    summary.dataset.severity = state.severity;
    level.textContent = `Alarms: ${state.connected ? plainValue(state) : "unknown"}`;
  };
  watch(severity, showLevel, FOR_EVER);
  watch(
    unacknowledged,
    (state) => (count.textContent = state.connected && state.value ? `, ${state.value} unacknowledged` : ""),
    FOR_EVER,
  );
  return summary;
}

function access() {
  const badge = about.readOnly && h("span.badge", { title: about.readOnly }, "Read-only");
  const change = about.readOnly
    ? button("Sign in", attempt("Not signed in.", signIn))
    : button("Sign out", attempt("Not signed out.", signOut));
  return [badge, about.hasToken && change];
}

async function signIn() {
  const token = h("input", {
    type: "password",
    autocomplete: "current-password",
    required: true,
    autofocus: true,
  });
  if (!(await dialog("Sign in to make changes", field("Token", token), "Sign in"))) return;
  await post("/api/session", {}, token.value);
  location.reload();
}

async function signOut() {
  await request("/api/session", { method: "DELETE" });
  location.reload();
}
