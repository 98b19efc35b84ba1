// The last requests. A click on one shows what happened to it then.

import * as api from "./api.js";
import { badge, find, html, onButton, part } from "./dom.js";
import { ago, duration } from "./format.js";
import { inspectRequest } from "./inspect.js";
import { PagedTable, ROWS } from "./paged.js";

const filter = find("recent-filter", HTMLSelectElement);
const text = find("recent-text", HTMLInputElement);

/** @param {api.Seen} seen */
function row({ id, outcome, method, url, reason, status, seconds, seconds_ago: secondsAgo }) {
  const request = [
    html("span", { class: "method quiet" }, method),
    html("button", { class: "url", "data-request": id, title: url }, url),
    reason && html("span", { class: "tag reason" }, reason),
  ];
  return html(
    "tr",
    {},
    html("td", {}, badge(outcome)),
    html("td", { class: "wide" }, html("div", {}, ...request)),
    html("td", { class: `number status ${status >= 400 ? "problem" : "quiet"}` }, String(status)),
    html("td", { class: "number spare" }, duration(seconds)),
    html("td", { class: "number spare quiet" }, ago(secondsAgo)),
  );
}

/** @type {PagedTable<api.Seen>} */
export const recent = new PagedTable("recent", {
  async load(cursor) {
    const { requests, next } = await api.recent({ outcome: filter.value, q: text.value.trim(), limit: String(ROWS), cursor });
    return { items: requests, next };
  },
  key: ({ id }) => id,
  row,
  none: () => (text.value.trim() ? "No request matches." : filter.value ? "Nothing has missed." : "No requests yet."),
});

part("recent-search").addEventListener("input", () => recent.startOver());
onButton("data-request", (id) => {
  const seen = recent.item(id);
  if (seen) inspectRequest(seen);
});
