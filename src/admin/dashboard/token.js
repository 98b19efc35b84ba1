// Asks for the admin token, which this tab then keeps until it is closed.

import { hasToken, useToken } from "./api.js";
import { find, part, show } from "./dom.js";

const [dialog, field] = [find("token", HTMLDialogElement), find("token-text", HTMLInputElement)];

/** @returns {Promise<void>} once one has been entered */
export function askForToken() {
  show(part("token-error"), hasToken() && "The proxy refused that token.");
  useToken("");
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve()));
}

part("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(field.value.trim());
  field.value = "";
  dialog.close();
});
