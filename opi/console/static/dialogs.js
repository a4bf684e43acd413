// Notices and questions.

import { button, h, toolbar } from "./dom.js";

const MAX_NOTICES = 5;
const GOOD_NEWS_MILLISECONDS = 5000;

/** It stays until it is dismissed, with its button or Escape. */
export function showError(title, text) {
  notice("alert", h("strong", {}, title), " ", text);
}

export function inform(text) {
  const shown = notice("status", text);
  setTimeout(() => shown.remove(), GOOD_NEWS_MILLISECONDS);
}

function notice(role, ...content) {
  const notices = document.getElementById("notices");
  const shown = h(
    "div.notice",
    { role },
    h("span", {}, ...content),
    button("×", () => shown.remove(), { ariaLabel: "Dismiss" }),
  );
  notices.append(shown);
  if (notices.children.length > MAX_NOTICES) notices.firstChild.remove();
  return shown;
}

export const dismissNotices = () => document.getElementById("notices").replaceChildren();

/** `work` as an event handler whose failure is shown. */
export function attempt(title, work) {
  return async (...given) => {
    try {
      await work(...given);
    } catch (error) {
      if (error.name !== "AbortError") showError(title, error.message);
    }
  };
}

/** Resolves to whether `yes` was chosen. The focus starts on Cancel, so that a second Enter confirms nothing. */
export function dialog(title, content, yes) {
  const cancel = button(yes ? "Cancel" : "Close", () => box.close(), { autofocus: true });
  const buttons = toolbar(yes && h("button.primary", { value: "yes" }, yes), cancel);
  const box = h(
    "dialog",
    { ariaLabel: title },
    h("form", { method: "dialog" }, h("h2", {}, title), content, buttons),
  );
  const leave = () => box.close();
  addEventListener("hashchange", leave);
  document.body.append(box);
  box.showModal();
  return new Promise((resolve) => {
    box.onclose = () => {
      removeEventListener("hashchange", leave);
      box.remove();
      resolve(box.returnValue === "yes");
    };
  });
}

export const confirm = (question, yes = "Yes") => dialog("Confirm", h("p", {}, question), yes);
