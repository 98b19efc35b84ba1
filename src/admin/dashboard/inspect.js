// The dialog for one row: a request as it was answered then, or an entry as it is now.

import * as api from "./api.js";
import { badge, facts, find, html, part } from "./dom.js";
import { bytes, duration, moment } from "./format.js";

const MAX_PREVIEW = 64 * 1024;
/** @type {Record<string, string>} */
const HITS = { fresh: "A hit: it was served a fresh entry.", stale: "A hit: it was served a stale entry at once." };
const dialog = find("inspect", HTMLDialogElement);
/** Counts the openings, so that a late answer for an earlier row is dropped. */
let opened = 0;

/** @param {api.Entry & api.Deadlines} entry */
export const entryFacts = (entry) => ({
  State: badge(entry.state),
  Response: `${entry.status}, ${bytes(entry.size)}, stored ${moment(entry.stored_at)}`,
  "Freshness ends": moment(entry.fresh_until),
  "Stale-while-revalidate ends": moment(entry.stale_while_revalidate_until),
  "Stale-if-error ends": moment(entry.stale_if_error_until),
  Tags: entry.tags.join(", "),
  "Varies on": entry.vary.join(", "),
});

/** @param {string} text */
const note = (text) => html("p", { class: "quiet" }, text);

/** The start of a body as text, or null if it is not UTF-8. @param {Response} response */
async function preview(response) {
  const reader = response.body?.getReader();
  const decoder = new TextDecoder("utf-8", { fatal: true });
  let text = "";
  while (reader && text.length <= MAX_PREVIEW) {
    const { value } = await reader.read();
    if (!value) return text;
    try {
      text += decoder.decode(value, { stream: true });
    } catch {
      await reader.cancel();
      return null;
    }
  }
  await reader?.cancel();
  return text;
}

/** A link could not carry the token. @param {string} id */
async function download(id) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await api.body(id)).blob());
  link.download = id;
  link.click();
  URL.revokeObjectURL(link.href);
}

/** @param {string} id */
async function contents(id) {
  const [{ headers }, text] = await Promise.all([api.headers(id), api.body(id).then(preview)]);
  const button = html("button", {}, "Download the body");
  button.addEventListener("click", () => download(id).catch((error) => button.replaceWith(note(api.describe(error)))));
  return [
    html("h3", {}, "Headers"),
    html("pre", {}, headers.map(({ name, value }) => `${name}: ${value}`).join("\n")),
    html("h3", {}, text && text.length > MAX_PREVIEW ? "Start of the body" : "Body"),
    text ? html("pre", {}, text.slice(0, MAX_PREVIEW)) : note(text === null ? "It is not text." : "It is empty."),
    button,
  ];
}

/** @param {string} title @param {string} id */
async function entryParts(title, id) {
  const entry = await api.entry(id).catch((error) =>
    error instanceof api.Refusal && error.status === 404 ? "It is no longer stored." : api.describe(error),
  );
  if (typeof entry === "string") return [html("h3", {}, title), note(entry)];
  const described = facts(title, {
    Request: html("code", {}, `${entry.method} ${entry.url}`),
    Upstream: entry.upstream,
    Caller: entry.credentials ? "fetched with credentials" : "fetched without credentials",
    ...entryFacts(entry),
    Id: html("code", {}, entry.id),
  });
  if (!entry.shows_bodies) return [...described, note("Set admin.show_bodies = true to see its headers and body.")];
  const failed = () => [note("Its headers and body could not be read.")];
  return [...described, ...(await contents(id).catch(failed))];
}

/** @param {string} title @param {Element[]} first @param {Promise<Element[]>} [later] */
async function open(title, first, later) {
  const opening = ++opened;
  part("inspect-title").textContent = title;
  part("inspected").replaceChildren(...first);
  dialog.showModal();
  const parts = (await later) ?? [];
  if (opening === opened) part("inspected").append(...parts);
}

/** @param {string} id */
export const inspectEntry = (id) => open("This entry", [], entryParts("As it is now", id));

/** @param {api.Seen} seen */
export function inspectRequest(seen) {
  const tone = seen.outcome === "error" ? "error" : seen.advice ? "warn" : "good";
  const verdict = html("p", { class: "verdict", "data-tone": tone }, seen.advice ?? HITS[seen.outcome]);
  const described = facts("As it was answered", {
    Request: html("code", {}, `${seen.method} ${seen.url}${seen.url_truncated ? "…" : ""}`),
    Upstream: seen.upstream,
    Outcome: badge(seen.outcome),
    Reason: seen.reason,
    Response: `${seen.status} after ${duration(seen.seconds)}`,
    "Waiting saved": seen.seconds_saved > 0 && duration(seen.seconds_saved),
    Trace: seen.trace_id && html("code", {}, seen.trace_id),
  });
  open("What happened to this request", [verdict, ...described], seen.entry ? entryParts("Its entry now", seen.entry) : undefined);
}

// A body may be private, so it does not outlive the dialog.
dialog.addEventListener("close", () => {
  if (dialog.open) return;
  opened++;
  part("inspected").replaceChildren();
});
