// A table that is filled a page at a time. It stands still while its reader points at a row, has one focused or has
// selected text in it, and says so.

import { describe } from "./api.js";
import { emptyRow, isInUse, part, show } from "./dom.js";

export const ROWS = 10;
/** After a load that scans, polling leaves the table alone for this many times as long as it took. */
const SCAN_REST = 10;

/**
 * @template T
 * @typedef {object} Source
 * @property {(cursor: string) => Promise<{ items: T[], next: string | null }>} load
 * @property {(item: T) => string} key
 * @property {(item: T) => Element} row
 * @property {() => string} none What an empty table says.
 * @property {() => boolean} [scans] Whether a load may have to read the whole cache.
 */

/** @template T */
export class PagedTable {
  /** Where each page up to this one starts. */
  #cursors = [""];
  /** @type {string | null} */
  #next = null;
  /** Counts what the reader has asked for, so that a late answer to an earlier question is dropped. */
  #asked = 0;
  #answered = -1;
  #isLoading = false;
  #restsUntil = 0;
  #isPointedAt = false;
  /** @type {T[]} */
  #shown = [];
  #id;
  #body;
  #source;

  /**
   * @param {string} id Of the table's body. Those of its note, page number and buttons begin with it.
   * @param {Source<T>} source
   */
  constructor(id, source) {
    this.#id = id;
    this.#body = part(id);
    this.#source = source;
    // Not :hover, which sticks after a touch.
    this.#body.addEventListener("pointerenter", () => (this.#isPointedAt = true));
    this.#body.addEventListener("pointerleave", () => (this.#isPointedAt = false));
    part(`${id}-next`).addEventListener("click", () => this.#next && this.#turnTo([...this.#cursors, this.#next]));
    part(`${id}-previous`).addEventListener("click", () => this.#cursors.length > 1 && this.#turnTo(this.#cursors.slice(0, -1)));
  }

  /** The item of a row, as it was when the row was drawn. @param {string} key */
  item(key) {
    return this.#shown.find((item) => this.#source.key(item) === key);
  }

  /** For a new search. */
  startOver() {
    return this.#turnTo([""]);
  }

  /** Draws this page anew, even if it is in use. */
  reload() {
    return this.#turnTo(this.#cursors);
  }

  /** For each poll. */
  async refresh() {
    if (!this.#isLoading && performance.now() >= this.#restsUntil) await this.#load();
  }

  /** @param {string[]} cursors */
  #turnTo(cursors) {
    this.#cursors = cursors;
    this.#next = null;
    this.#asked++;
    return this.#load();
  }

  /** @returns {Promise<void>} */
  async #load() {
    const question = this.#asked;
    const began = performance.now();
    this.#isLoading = true;
    const page = await this.#source.load(this.#cursors.at(-1) ?? "").catch(describe);
    if (question !== this.#asked) return;
    const took = performance.now() - began;
    this.#isLoading = false;
    this.#restsUntil = typeof page !== "string" && this.#source.scans?.() ? began + took * SCAN_REST : 0;

    const isNewQuestion = this.#answered !== question;
    const isHeld = !isNewQuestion && this.#shown.length > 0 && (this.#isPointedAt || isInUse(this.#body));
    show(part(`${this.#id}-note`), isHeld && "paused while you read");
    if (isHeld) return;
    if (typeof page !== "string" && page.items.length === 0 && this.#cursors.length > 1) {
      return this.#turnTo(this.#cursors.slice(0, -1));
    }
    if (isNewQuestion) this.#body.replaceChildren();
    this.#answered = question;
    if (typeof page === "string") this.#draw([], null, page);
    else this.#draw(page.items, page.next, this.#source.none());
  }

  /** @param {T[]} items @param {string | null} next @param {string} none */
  #draw(items, next, none) {
    this.#shown = items;
    this.#next = next;
    const rows = items.map((item) => {
      const row = this.#source.row(item);
      row.setAttribute("data-key", this.#source.key(item));
      return row;
    });
    const columns = this.#body.parentElement?.querySelectorAll("th").length ?? 1;
    show(this.#body, ...rows, rows.length === 0 && emptyRow(columns, none));
    show(part(`${this.#id}-page`), `Page ${this.#cursors.length}`);
    // A disabled button would drop the focus.
    part(`${this.#id}-previous`).ariaDisabled = String(this.#cursors.length === 1);
    part(`${this.#id}-next`).ariaDisabled = String(next === null);
  }
}
