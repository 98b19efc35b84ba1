// The figures at the top of the page, all since the proxy's start.

import { html, part, show } from "./dom.js";
import { bytes, count, counted, duration, percent, span } from "./format.js";
import { quantile } from "./history.js";

/** @param {import("./api.js").Stats} stats */
export function showSummary({ requests, latency, memory, entries, ...stats }) {
  const median = (/** @type {"client" | "upstream"} */ side) => duration(quantile(latency[side].slices, 0.5));
  const evicted = memory.evictions ? `, ${count(memory.evictions)} evicted` : "";
  const figures = [
    ["Hit rate", percent((requests.fresh + requests.stale) / requests.total), `of ${counted(requests.total, "request")}`],
    ["Median wait", median("client"), `upstream: ${median("upstream")}`],
    ["Waiting saved", duration(stats.seconds_saved), `and ${counted(stats.calls_saved, "upstream call")}`],
    ["Failures hidden", count(stats.failures_hidden), "by a stale copy"],
    ["Entries in memory", count(entries.total), `${bytes(memory.used)} of ${bytes(memory.limit)}${evicted}`],
  ];
  const cards = figures.map(([label, value, note]) =>
    html("div", { class: "card" }, html("dt", {}, label), html("dd", { class: "value" }, value), html("dd", { class: "quiet" }, note)),
  );
  show(part("summary"), ...cards);
  show(part("about"), `v${stats.version} · up ${span(stats.uptime_seconds)}`);
}
