// Starts the console, and shows the page that the address names: #/PAGE[/FILE][?PARAMETERS].

import { about, address, readAbout } from "./api.js";
import { drawBar, markPage } from "./bar.js";
import { showError, dismissNotices } from "./dialogs.js";
import { card, h, note } from "./dom.js";
import { successive } from "./lifetime.js";
import * as archive from "./pages/archive.js";
import * as plot from "./pages/plot.js";
import * as screen from "./pages/screen.js";
import * as shots from "./pages/shots.js";
import * as signals from "./pages/signals.js";
import * as states from "./pages/states.js";
import { connect, link } from "./pvs.js";

// Each has `show(root, { file, query, life })`, which resolves to the page's title.
const PAGES = new Map(Object.entries({ screen, signals, plot, shots, archive, states }));

const root = document.getElementById("page");
const offline = document.getElementById("offline");
const nextLife = successive(new AbortController().signal);
let failed = false;

async function route() {
  const [, name, file, parameters] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)/s);
  const page = name || "screen";
  const life = nextLife();
  root.replaceChildren();
  root.ariaBusy = "true";
  root.focus();
  markPage(page);
  failed = false;
  try {
    if (!PAGES.has(page)) throw new Error(`there is no page ${page}`);
    const title = await PAGES.get(page).show(root, {
      file: decodeURIComponent(file),
      query: new URLSearchParams(parameters),
      life,
    });
    if (!life.aborted) document.title = `${title} · ${about.name}`;
  } catch (error) {
    if (life.aborted) return;
    failed = true;
    root.replaceChildren(
      h(
        "div.sheet",
        {},
        card(
          "This page cannot be shown",
          h("p", { role: "alert" }, error.message),
          note(h("a", { href: "#/" }, "Go to the overview")),
        ),
      ),
    );
  }
  if (!life.aborted) root.ariaBusy = "false";
}

function onKey(event) {
  if (event.key === "Escape") dismissNotices();
  if (
    event.key !== "/" ||
    event.ctrlKey ||
    event.metaKey ||
    event.target.closest("input, textarea, select, dialog")
  )
    return;
  event.preventDefault();
  const search = root.querySelector("input[type=search]");
  if (search) search.focus();
  else location.hash = address("signals");
}

link.addEventListener("down", () => (offline.hidden = false));
link.addEventListener("up", () => {
  if (!offline.hidden && failed) route();
  offline.hidden = true;
});
link.addEventListener("refusal", ({ detail }) => showError("Refused.", detail));
addEventListener("keydown", onKey);

await readAbout();
connect();
drawBar();
addEventListener("hashchange", route);
route();
