// The proxy's counters only grow. This keeps their growth in each second since the page opened.

/**
 * @import { Counts, Stats, TimeRange } from "./api.js"
 * @typedef {{ seconds: number, requests: Counts, client: TimeRange[], upstream: TimeRange[] }} Slice
 */

const KEPT_SECONDS = 930;
/** @type {Map<number, Slice>} */
const slices = new Map();
/** @type {{ second: number, stats: Stats } | null} */
let last = null;
let newest = 0;

/**
 * @param {number} second
 * @param {Stats | null} stats null if the proxy did not answer. That leaves a gap, as a restart does.
 */
export function record(second, stats) {
  if (stats && last && stats.started_at === last.stats.started_at) {
    if (second === last.second) return;
    // A hidden tab is polled seldom, so one reading may stand for many seconds.
    const slice = growth(last.stats, stats, second - last.second);
    for (let at = second; at > Math.max(last.second, second - KEPT_SECONDS); at--) slices.set(at, slice);
  }
  for (const at of slices.keys()) if (at <= second - KEPT_SECONDS) slices.delete(at);
  last = stats && { second, stats };
  newest = second;
}

/** @type {(before: Stats, after: Stats, parts: number) => Slice} */
function growth(before, after, parts) {
  // The totals fall when a reload removes an upstream.
  const grown = (/** @type {number} */ from, /** @type {number} */ to) => Math.max(0, to - from) / parts;
  const times = (/** @type {"client" | "upstream"} */ side) => {
    const earlier = new Map(before.latency[side].slices.map((range) => [range.index, range]));
    const ranges = after.latency[side].slices.map(({ index, count, seconds }) => ({
      index,
      count: grown(earlier.get(index)?.count ?? 0, count),
      seconds: grown(earlier.get(index)?.seconds ?? 0, seconds),
    }));
    return ranges.filter(({ count }) => count > 0);
  };
  const requests = Object.entries(after.requests).map(([name, count]) => [name, grown(before.requests[name], count)]);
  return {
    seconds: (after.uptime_seconds - before.uptime_seconds) / parts,
    requests: Object.fromEntries(requests),
    client: times("client"),
    upstream: times("upstream"),
  };
}

/** @param {(Slice | undefined)[]} parts */
export function sum(parts) {
  /** @type {Slice} */
  const total = { seconds: 0, requests: {}, client: [], upstream: [] };
  for (const part of parts) {
    if (!part) continue;
    total.seconds += part.seconds;
    for (const [name, count] of Object.entries(part.requests)) total.requests[name] = (total.requests[name] ?? 0) + count;
  }
  total.client = merge(parts.flatMap((part) => part?.client ?? []));
  total.upstream = merge(parts.flatMap((part) => part?.upstream ?? []));
  return total;
}

/** One of each range, shortest first. @param {TimeRange[]} ranges */
function merge(ranges) {
  /** @type {Map<number, TimeRange>} */
  const merged = new Map();
  for (const { index, count, seconds } of ranges) {
    const known = merged.get(index);
    merged.set(index, { index, count: count + (known?.count ?? 0), seconds: seconds + (known?.seconds ?? 0) });
  }
  return [...merged.values()].sort((a, b) => a.index - b.index);
}

/**
 * The last `seconds` in equal slices, oldest first. They start on round times, so a past slice never changes.
 * @param {number} seconds
 * @param {number} count
 */
export function latest(seconds, count) {
  const width = seconds / count;
  const start = (Math.floor(newest / width) + 1) * width - seconds;
  return Array.from({ length: count }, (_, index) =>
    sum(Array.from({ length: width }, (_, offset) => slices.get(start + index * width + offset))),
  );
}

/**
 * The mean of the narrow range in which that share of the times is reached. NaN if nothing was counted.
 * @param {TimeRange[]} ranges
 * @param {number} share
 */
export function quantile(ranges, share) {
  let rank = share * ranges.reduce((total, { count }) => total + count, 0);
  for (const { count, seconds } of ranges) {
    if (rank <= count) return seconds / count;
    rank -= count;
  }
  return NaN;
}
