// Requests to the console's server, and addresses within the console.

/** What the server says of itself: name, readOnly (the reason, or null), hasToken, and which pages it has. */
export const about = {};
let clockOffset = 0;

export async function readAbout() {
  Object.assign(about, await get("/api/about"));
  clockOffset = about.now - Date.now() / 1000;
}

/** In Unix seconds, by the server's clock, which is nearer to the IOCs' than a laptop's may be. */
export const now = () => Date.now() / 1000 + clockOffset;

/** Properties for a control that changes something. */
export const changer = () => (about.readOnly ? { disabled: true, title: about.readOnly } : {});

/** An array gives its key several times. Empty values are left out. */
export function withQuery(path, parameters = {}) {
  const pairs = Object.entries(parameters).flatMap(([key, value]) =>
    [value].flat().map((each) => [key, each]),
  );
  const query = new URLSearchParams(pairs.filter(([, value]) => value !== "" && value != null));
  return query.size ? `${path}?${query.toString().replaceAll("%3A", ":")}` : path;
}

export const address = (page, parameters) => withQuery(`#/${page}`, parameters);

/** Keep a page's state in its address, so that it can be reloaded, bookmarked and sent. */
export const remember = (page, parameters) => history.replaceState(null, "", address(page, parameters));

export async function request(url, options) {
  const reply = await fetch(url, options).catch((error) => {
    throw error.name === "AbortError" ? error : new Error("the console does not answer");
  });
  const text = await reply.text();
  if (!reply.ok) throw new Error(text.trim() || reply.statusText);
  return text;
}

export const get = async (path, parameters, signal) =>
  JSON.parse(await request(withQuery(path, parameters), { signal }));

export async function post(path, parameters, body) {
  return JSON.parse(await request(withQuery(path, parameters), { method: "POST", body }));
}
