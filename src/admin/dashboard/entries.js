// The entry browser: search by any part of the URL, by prefix or by tag.

import * as api from "./api.js";
import { badge, find, html, onButton, part, show } from "./dom.js";
import { bytes, span } from "./format.js";
import { inspectEntry } from "./inspect.js";
import { PagedTable, ROWS } from "./paged.js";
import { askToPurge, askToPurgeEntry } from "./purge.js";

const MAX_TAGS = 3;
/** `forever` is 136 years. */
const FOREVER = 2 ** 31;
/** @type {Record<string, string>} */
const PLACEHOLDERS = { q: "Any part of a URL", prefix: "/users/", tag: "A whole tag" };
const by = find("search-by", HTMLSelectElement);
const text = find("search-text", HTMLInputElement);
let hasSeveralUpstreams = false;

/** @returns {{ q: string } | { prefix: string } | { tag: string } | null} */
function search() {
  const term = text.value.trim();
  if (!term) return null;
  if (by.value === "q") return { q: term };
  return by.value === "tag" ? { tag: term } : { prefix: /^(\/|https?:\/\/)/.test(term) ? term : `/${term}` };
}

/** @param {api.Entry} entry */
function row({ id, method, url, upstream, state, status, size, ttl, tags, credentials, tier }) {
  const request = [
    html("span", { class: "method quiet" }, method),
    html("button", { class: "url", "data-entry": id, title: url }, url),
    hasSeveralUpstreams && badge(upstream, "idle"),
    tier !== "memory" && badge(tier),
    credentials && badge("per caller"),
    ...tags.slice(0, MAX_TAGS).map((tag) => html("button", { class: "tag", "data-tag": tag, title: `Tag ${tag}` }, tag)),
    tags.length > MAX_TAGS && html("span", { class: "tag" }, `+${tags.length - MAX_TAGS}`),
  ];
  return html(
    "tr",
    {},
    html("td", {}, badge(state)),
    html("td", { class: "wide" }, html("div", {}, ...request)),
    html("td", { class: "number status quiet" }, String(status)),
    html("td", { class: "number spare" }, bytes(size)),
    html("td", { class: "number spare" }, ttl > FOREVER ? "forever" : ttl > 0 ? span(ttl) : "–"),
    html("td", {}, html("button", { class: "small", "data-purge-entry": id, "aria-label": `Purge ${url}` }, "Purge")),
  );
}

/** @type {PagedTable<api.Entry>} */
const table = new PagedTable("entries", {
  async load(cursor) {
    const { entries, next } = await api.entries({ ...search(), limit: String(ROWS), cursor });
    return { items: entries, next };
  },
  key: ({ id }) => id,
  row,
  none: () => (search() ? "No entry matches." : "Nothing is stored."),
  scans: () => "q" in (search() ?? {}),
});

/** @param {api.Stats} stats */
export function refreshEntries({ upstreams }) {
  hasSeveralUpstreams = upstreams.length > 1;
  return table.refresh();
}

function startOver() {
  const found = search();
  show(part("purge-found"), found ? "Purge these" : "Purge all");
  // The API purges by prefix and by tag, but not by a part of the URL.
  part("purge-found").hidden = found !== null && "q" in found;
  text.placeholder = PLACEHOLDERS[by.value];
  table.startOver();
}

function afterPurge() {
  if (part("entries").contains(document.activeElement)) part("entries-title").focus();
  table.reload();
}

part("search").addEventListener("input", startOver);
part("purge-found").addEventListener("click", () => {
  const found = search();
  if (!found || !("q" in found)) askToPurge(found ?? { all: true }, afterPurge);
});
onButton("data-entry", inspectEntry);
onButton("data-purge-entry", (id) => askToPurgeEntry(id, afterPurge));
onButton("data-purge-upstream", (upstream) => askToPurge({ upstream }, afterPurge));
onButton("data-tag", (tag) => {
  by.value = "tag";
  text.value = tag;
  text.focus();
  startOver();
});
