// Building elements. Text always goes in as text, never as markup.

/** `tag` may carry classes, as in "td.number". Keys with a dash are attributes, the others properties. */
export function h(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child || child === 0));
  for (const [key, value] of Object.entries(properties)) {
    if (key === "style") Object.assign(element.style, value);
    else if (key.includes("-") || key === "role" || key === "list") element.setAttribute(key, value);
    else element[key] = value;
  }
  return element;
}

export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

export const button = (text, onclick, more = {}) => h("button", { type: "button", onclick, ...more }, text);
export const field = (text, control) => h("label.field", {}, h("span", {}, text), control);
export const card = (title, ...children) => h("section.card", {}, title && h("h2", {}, title), ...children);
export const toolbar = (...children) => h("div.toolbar", {}, ...children);
export const note = (...children) => h("p.note", {}, ...children);
export const save = (href, download) => h("a", { href, download }).click();

/** A toolbar in which Enter submits. */
export function form(submit, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit();
  };
  return h("form.toolbar", { onsubmit }, ...children);
}

/** `options` are texts, or pairs of value and text. */
export function select(options, value, onchange) {
  const pairs = options.map((each) => (Array.isArray(each) ? each : [each, each]));
  const element = h(
    "select",
    { value },
    pairs.map(([key, text]) => h("option", { value: key }, text)),
  );
  element.onchange = () => onchange?.(element.value);
  return element;
}

/** A cell is text, an element, or a ready `td`. */
export function table(titles, rows) {
  const cell = (content) => (content?.tagName === "TD" ? content : h("td", {}, content));
  return h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        titles.map((title) => h("th", { scope: "col" }, title)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map((cells) => h("tr", {}, cells.map(cell))),
    ),
  );
}

export const facts = (pairs) =>
  h(
    "dl",
    {},
    pairs.flatMap(([key, value]) => [h("dt", {}, key), h("dd", {}, value)]),
  );

/** "1 to 100 of 2,345", with buttons that call `go` with another start. */
export function pager(start, size, total, go) {
  const range = `${(start + 1).toLocaleString("en")} to ${Math.min(start + size, total).toLocaleString("en")}`;
  return toolbar(
    h("span.note", {}, `${range} of ${total.toLocaleString("en")}`),
    total > size && button("Previous", () => go(Math.max(0, start - size)), { disabled: start === 0 }),
    total > size && button("Next", () => go(start + size), { disabled: start + size >= total }),
  );
}
