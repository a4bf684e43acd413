// One .bob file. The address's parameters are its macros.

import { request } from "../api.js";
import { h } from "../dom.js";
import { onEnd } from "../lifetime.js";
import { drawDisplay } from "../screen/display.js";

const SMALLEST_SCALE = 0.65;
const CONNECT_TIMEOUT_MILLISECONDS = 1500;

export async function show(root, { file, query, life }) {
  const xml = await request(`/screens/${encodeURIComponent(file || "main.bob")}`, { signal: life });
  const { element, title } = drawDisplay(xml, new Map(query), life);
  const frame = h("div.frame.connecting", {}, element);
  root.append(frame);
  // Or every screen would open with a flash of magenta.
  setTimeout(() => frame.classList.remove("connecting"), CONNECT_TIMEOUT_MILLISECONDS);
  const observer = new ResizeObserver(() => fit(root, frame, element));
  observer.observe(root, { box: "border-box" });
  onEnd(life, () => observer.disconnect());
  return title;
}

/** A screen wider than the window shrinks, as far as it stays legible. */
function fit(root, frame, display) {
  const scale = Math.min(1, Math.max(SMALLEST_SCALE, (root.offsetWidth - 16) / display.offsetWidth));
  display.style.scale = scale < 1 ? scale : "";
  Object.assign(frame.style, {
    width: `${display.offsetWidth * scale}px`,
    height: `${display.offsetHeight * scale}px`,
  });
}
