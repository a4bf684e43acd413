// Live PVs, over one PVWS socket that reconnects by itself.

import { onEnd } from "./lifetime.js";

const ARRAYS = {
  b64dbl: Float64Array,
  b64flt: Float32Array,
  b64int: Int32Array,
  b64srt: Int16Array,
  b64byt: Uint8Array,
};
const CHECK_MILLISECONDS = 5000;
const RETRY_MILLISECONDS = 1000;
const NO_VALUE = { connected: false, severity: "UNDEFINED", readonly: true };

/** Dispatches "up", "down", and "refusal" with the server's words as its detail. */
export const link = new EventTarget();

const watched = new Map(); // by name: { state, listeners }
const subscribed = new Set();
let socket;
let heard;
let syncing = false;

/** Call `listener` now and after each change, with the merged PVWS fields, `connected` and `time`. */
export function watch(name, listener, life) {
  if (!watched.has(name)) watched.set(name, { state: { pv: name, ...NO_VALUE }, listeners: new Set() });
  const entry = watched.get(name);
  entry.listeners.add(listener);
  listener(entry.state);
  syncSoon();
  onEnd(life, () => {
    entry.listeners.delete(listener);
    syncSoon();
  });
}

/** The PV must be watched. A write is never kept for later: it goes now, or is refused. */
export function write(name, value) {
  if (!send({ type: "write", pv: name, value })) refuse(`${name}: no connection to the console`);
}

export function connect() {
  socket = new WebSocket(`${location.protocol.replace("http", "ws")}//${location.host}/pvws/pv`);
  heard = true;
  socket.onopen = () => {
    sync();
    link.dispatchEvent(new Event("up"));
  };
  socket.onmessage = ({ data }) => receive(JSON.parse(data));
  socket.onclose = drop;
}

function drop() {
  socket.onopen = socket.onmessage = socket.onclose = null;
  socket.close();
  socket = undefined;
  subscribed.clear();
  for (const entry of watched.values()) change(entry, NO_VALUE);
  link.dispatchEvent(new Event("down"));
  setTimeout(connect, RETRY_MILLISECONDS);
}

// A dead network closes nothing, and stale values must not pass for live ones.
setInterval(() => {
  if (!socket) return;
  if (!heard) return drop();
  heard = false;
  send({ type: "echo" });
}, CHECK_MILLISECONDS);

function send(message) {
  const open = socket?.readyState === WebSocket.OPEN;
  if (open) socket.send(JSON.stringify(message));
  return open;
}

function syncSoon() {
  if (!syncing) queueMicrotask(sync);
  syncing = true;
}

function sync() {
  syncing = false;
  for (const [name, { listeners }] of watched) if (!listeners.size) watched.delete(name);
  const gone = [...subscribed].filter((name) => !watched.has(name));
  const added = [...watched.keys()].filter((name) => !subscribed.has(name));
  if (gone.length && send({ type: "clear", pvs: gone })) gone.forEach((name) => subscribed.delete(name));
  if (added.length && send({ type: "subscribe", pvs: added })) added.forEach((name) => subscribed.add(name));
}

function receive(message) {
  heard = true;
  if (message.type === "error") refuse(message.message);
  const entry = message.type === "update" && watched.get(message.pv);
  if (!entry) return;
  if (message.severity === "UNDEFINED") return change(entry, NO_VALUE);
  if (message.vtype) entry.state = {};
  change(entry, {
    ...message,
    connected: true,
    value: valueOf(message),
    time: message.seconds + message.nanos / 1e9,
  });
}

function valueOf(message) {
  const key = Object.keys(ARRAYS).find((each) => each in message);
  if (!key) return Number(message.value);
  return new ARRAYS[key](Uint8Array.from(atob(message[key]), (char) => char.charCodeAt(0)).buffer);
}

function change(entry, fields) {
  entry.state = { ...entry.state, ...fields };
  for (const listener of entry.listeners) listener(entry.state);
}

function refuse(detail) {
  link.dispatchEvent(new CustomEvent("refusal", { detail }));
}
