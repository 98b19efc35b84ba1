// What the page remembers across a reload. Where the browser forbids storage, it remembers nothing.

/** @typedef {"localStorage" | "sessionStorage"} Place */

/** @param {Place} place @param {string} key */
export function recall(place, key) {
  try {
    return window[place].getItem(key);
  } catch {
    return null;
  }
}

/** An empty value is removed. @param {Place} place @param {string} key @param {string} value */
export function remember(place, key, value) {
  try {
    if (value) window[place].setItem(key, value);
    else window[place].removeItem(key);
  } catch {
    // The value then lasts as long as the page.
  }
}

/** Restores the reader's last choice, and saves each new one. @param {HTMLSelectElement} select */
export function keepChoice(select) {
  const key = `staleway-${select.id}`;
  const saved = recall("localStorage", key);
  if (saved && [...select.options].some(({ value }) => value === saved)) select.value = saved;
  select.addEventListener("change", () => remember("localStorage", key, select.value));
}
