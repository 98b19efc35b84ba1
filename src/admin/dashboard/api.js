// The admin API, and the shapes of its answers.

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{ buckets: number[], count: number, seconds: number }} Latency
 * @typedef {{ name: string, url: string, mount: string, requests: Counts, entries: Counts, calls: number,
 *   failed_calls: number, failures_in_a_row: number, last_error: { at: string, cause: string } | null,
 *   latency: Latency }} Upstream
 * @typedef {{ reason: string, header: string | null, count: number, advice: string }} Reason
 * @typedef {{ name: string, label: string, unit: "count" | "bytes" | "seconds", value: number }} Figure
 * @typedef {{ name: string, healthy: boolean, problem: string | null, figures: Figure[] }} Tier
 * @typedef {{ version: string, uptime_seconds: number, ready: boolean, requests: Counts, upstream_calls: number,
 *   calls_saved: number, seconds_saved: number, entries: Counts, memory: Counts, refresh: Counts,
 *   latency: { bounds_seconds: number[], client: Latency, upstream: Latency }, upstreams: Upstream[],
 *   reasons: Reason[], tiers?: Tier[] }} Stats
 * @typedef {{ id: string, seconds_ago: number, method: string, url: string, status: number, outcome: string,
 *   reason: string | null, seconds: number }} Seen
 * @typedef {{ id: string, url: string, upstream: string, status: number, state: string, size: number, age: number,
 *   ttl: number, tags: string[], credentials: boolean, tier: string }} Entry
 * @typedef {{ stored_at: string, fresh_until: string, stale_while_revalidate_until: string,
 *   stale_if_error_until: string, kept_until: string, vary: string[] }} Deadlines
 * @typedef {{ at: string, stored: boolean, error: string | null }} Fetch
 * @typedef {{ url: string, summary: string, reason: string | null, upstream: { name: string, url: string },
 *   route: string | null, policy: { key: string, value: string, source: string }[],
 *   key: { sharing: string, target: string, headers: string[], body: boolean }, entry: Entry & Deadlines | null,
 *   other_entries: number, last_miss: string | null, last_fetch: Fetch | null,
 *   last_refresh: Fetch | null }} Explanation
 * @typedef {{ url: string } | { prefix: string } | { tag: string } | { upstream: string } | { all: true }} Scope
 */

const READ_TIMEOUT_MS = 5000;
let token = "";

/** The proxy answered, and said no. */
export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @param {string} value */
export function useToken(value) {
  token = value;
}

/** @param {unknown} error */
export function describe(error) {
  return error instanceof Refusal ? error.message : "The proxy does not answer.";
}

/**
 * The path is relative, so that the page also works under a prefix of another proxy.
 * @param {string} path
 * @param {RequestInit} [options]
 */
async function call(path, options = { signal: AbortSignal.timeout(READ_TIMEOUT_MS) }) {
  const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${path}`, { ...options, headers });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => null);
  throw new Refusal(response.status, body?.error ?? `the answer has status ${response.status}`);
}

/** @returns {Promise<Stats>} */
export const stats = () => call("stats");

/** @returns {Promise<{ requests: Seen[] }>} */
export const recent = () => call("recent");

/** @type {(query: Record<string, string>) => Promise<{ entries: Entry[], next: string | null }>} */
export const entries = (query) => call(`entries?${new URLSearchParams(query)}`);

/** @type {(request: { method: string, url: string, headers: string[], body: string }) => Promise<Explanation>} */
export const explain = (request) => call("explain", { method: "POST", body: JSON.stringify(request) });

/** @type {(scope: Scope, soft: boolean) => Promise<{ purged: number }>} */
export const purge = (scope, soft) => call("purge", { method: "POST", body: JSON.stringify({ ...scope, soft }) });
