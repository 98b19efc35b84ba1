// Messages to the reader: a toast goes away by itself, and a notice stays until it is dismissed.

import { html, onButton, part } from "./dom.js";

const TOAST_MS = 6000;
let toastTimer = 0;

/** @param {string} text */
export function toast(text) {
  part("toast").textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => part("toast").replaceChildren(), TOAST_MS);
}

/** @param {string} topic A notice replaces the last one on its topic. @param {string} text */
export function notice(topic, text) {
  part("notices").querySelector(`[data-topic="${topic}"]`)?.remove();
  const dismiss = html("button", { "data-dismiss": "" }, "Dismiss");
  part("notices").append(html("p", { class: "banner notice", "data-topic": topic }, html("span", {}, text), dismiss));
}

onButton("data-dismiss", (_, button) => button.parentElement?.remove());
