// Says what a purge will reach, asks whether it is hard or soft, and tells what it did.

import * as api from "./api.js";
import { find, html, part, show } from "./dom.js";
import { counted } from "./format.js";
import { notice, toast } from "./notice.js";

/** @import { Child } from "./dom.js" */

/** After this, the reader is told what a purge may be waiting for. */
const SLOW_PURGE_MS = 3000;
const dialog = find("purge", HTMLDialogElement);
const form = find("purge-form", HTMLFormElement);
/** Counts the questions, so that a slow purge leaves the dialog of a later one alone. */
let asked = 0;

/** @param {string} text */
const code = (text) => html("code", {}, text);

/** @param {api.Scope} scope */
function inWords(scope) {
  if ("prefix" in scope) return ["Every entry, of any upstream, whose URL starts with ", code(scope.prefix)];
  if ("tag" in scope) return ["Every entry, of any upstream, with the tag ", code(scope.tag)];
  if ("upstream" in scope) return ["Every entry of the upstream ", code(scope.upstream)];
  return ["Every entry in the cache, of every upstream."];
}

/** @param {string} id @param {() => void} done */
export async function askToPurgeEntry(id, done) {
  const entry = await api.entry(id).catch(api.describe);
  if (typeof entry === "string") return toast(entry);
  const words = [
    "Every entry of ",
    code(entry.url),
    " at the upstream ",
    code(entry.upstream),
    ", for any caller, variant or request body.",
    entry.is_first_page && " This is the first page of a list, so its later pages go too.",
  ];
  askToPurge({ entry: id }, done, words);
}

/** @param {api.Scope} scope @param {() => void} done @param {Child[]} [words] */
export function askToPurge(scope, done, words = inWords(scope)) {
  const question = ++asked;
  const isShown = () => question === asked && dialog.open;
  let isUnderWay = false;
  form.reset();
  show(part("purge-error"));
  show(part("purge-progress"));
  part("purge-scope").replaceChildren(html("span", {}, ...words));
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isUnderWay) return;
    isUnderWay = true;
    show(part("purge-error"));
    show(part("purge-progress"), "Purging…");
    const slow = setTimeout(() => {
      const text = "The purge has not been answered yet. It may be waiting for the disk or Redis.";
      if (isShown()) show(part("purge-progress"), `${text} It goes on if you close this.`);
      else toast(text);
    }, SLOW_PURGE_MS);

    const soft = find("purge-soft", HTMLInputElement).checked;
    const reply = await api.purge(scope, soft).catch(api.describe);
    clearTimeout(slow);
    isUnderWay = false;
    if (isShown()) show(part("purge-progress"));
    if (typeof reply === "string") {
      if (isShown()) show(part("purge-error"), reply);
      else notice("purge", `A purge may have failed: ${reply}`);
      return;
    }
    if (isShown()) dialog.close();
    const entries = counted(reply.purged, "entry", "entries");
    const result = soft ? `Marked ${entries} stale.` : `Removed ${entries}.`;
    if (reply.warning) notice("purge", `${result} Warning: ${reply.warning}.`);
    else toast(result);
    done();
  };
  dialog.showModal();
}
