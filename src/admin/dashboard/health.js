// Upstreams, the refresh pool, the storage tiers, and the reasons for not caching.

import { badge, html, part, show } from "./dom.js";
import { bytes, count, duration, moment } from "./format.js";

/** @import { Counts, Reason, Stats, Tier, Upstream, UrlState } from "./api.js" */

const UNITS = { count, bytes, seconds: duration };

/** @param {string[][]} pairs */
function figures(pairs) {
  const items = pairs.map(([label, value]) => html("div", {}, html("dt", {}, label), html("dd", {}, value)));
  return html("dl", { class: "figures" }, ...items);
}

/** @param {UrlState} state */
function urlRow({ url, role, up, last_error: error }) {
  const state = up ? badge("up", "good") : badge("down", "error");
  const name = html("span", { class: "url quiet" }, role === "url" ? url : `${url} (${role})`);
  return html("p", { class: "endpoint" }, state, name, !up && error && html("span", { class: "problem" }, error));
}

/** @param {Upstream} upstream */
function upstreamRow({ name, mount, url, calls, failures_in_a_row: failing, last_error: error, urls = [], ...upstream }) {
  const quota = upstream.quota_remaining_ratio ?? null;
  const streak = failing > 1 ? `${count(failing)} failures in a row` : "last call failed";
  const state = failing ? badge(streak, "error") : calls ? badge("healthy", "good") : badge("no calls yet", "idle");
  const purge = html("button", { class: "small", "data-purge-upstream": name, "aria-label": `Purge ${name}` }, "Purge");
  return html(
    "li",
    { "data-key": name },
    html("div", { class: "title" }, html("h3", {}, name), state, purge),
    html("p", { class: "url quiet" }, `${mount || "/"} → ${url}`),
    ...(urls.length > 1 || urls.some(({ up }) => !up) ? urls.map(urlRow) : []),
    figures([
      ["Requests", count(upstream.requests.total)],
      ["Calls", count(calls)],
      ["Failed", count(upstream.failed_calls)],
      ["Mean call", duration(upstream.latency.seconds / upstream.latency.count)],
      ["Entries", count(upstream.entries.total)],
      ...(quota === null ? [] : [["Quota left", `${Math.round(100 * quota)}%`]]),
    ]),
    error && html("p", { class: failing ? "problem" : "quiet" }, `Last failure ${moment(error.at)}: ${error.cause}`),
  );
}

/** @param {string} label @param {number} value @param {number} max */
function gauge(label, value, max) {
  return html(
    "div",
    { class: "gauge" },
    html("div", { class: "title" }, label, html("b", { class: "number" }, `${count(value)} of ${count(max)}`)),
    html("progress", { value, max, "aria-label": label, "data-tone": value < max ? "stale" : "warn" }),
  );
}

/** @param {Counts} refresh */
function pool({ running, workers, queued, queue, done, failed, skipped, dropped }) {
  const results = Object.entries({ Done: done, Failed: failed, Skipped: skipped, Dropped: dropped });
  return [
    gauge("Running", running, workers),
    gauge("Queued", queued, queue),
    figures(results.map(([label, value]) => [label, count(value)])),
  ];
}

/** @param {Tier} tier */
function tierCard({ name, healthy, problem, figures: all }) {
  const title = `${name.charAt(0).toUpperCase()}${name.slice(1)} tier`;
  return html(
    "section",
    { class: "card", "data-key": name, "aria-label": title },
    html("header", {}, html("h2", {}, title), healthy ? badge("healthy", "good") : badge("failing", "error")),
    figures(all.map(({ label, unit, value }) => [label, UNITS[unit](value)])),
    problem && html("p", { class: "problem" }, problem),
  );
}

/** @param {Reason} reason @param {number} max */
function reasonRow({ reason, header, count: value, advice }, max) {
  return html(
    "li",
    { "data-key": `${reason} ${advice}` },
    html(
      "div",
      { class: "title" },
      html("h3", {}, reason),
      header && html("code", {}, header),
      html("progress", { value, max, "aria-hidden": "true", "data-tone": "miss" }),
      html("b", { class: "number" }, count(value)),
    ),
    html("p", { class: "quiet" }, advice),
  );
}

/** @param {Stats} stats */
export function showHealth({ upstreams, refresh, tiers = [], reasons }) {
  show(part("upstreams"), ...upstreams.map(upstreamRow));
  show(part("pool"), ...pool(refresh));
  show(part("tiers"), ...tiers.map(tierCard));
  show(
    part("reasons"),
    ...reasons.map((reason) => reasonRow(reason, reasons[0].count)),
    reasons.length === 0 && html("li", { class: "empty" }, "None so far."),
  );
}
