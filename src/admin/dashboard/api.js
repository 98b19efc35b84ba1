// The admin API, and the shapes of its answers.

import { recall, remember } from "./storage.js";

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{ index: number, count: number, seconds: number }} TimeRange
 * @typedef {{ count: number, seconds: number, slices: TimeRange[] }} Latency
 * @typedef {{ url: string, role: string, up: boolean, last_error: string | null }} UrlState
 * @typedef {{ name: string, url: string, mount: string, requests: Counts, entries: Counts, calls: number,
 *   unsent_calls: number, failed_calls: number, failures_in_a_row: number, last_error: { at: string, cause: string } | null,
 *   latency: Latency, urls?: UrlState[], quota_remaining_ratio: number | null }} Upstream
 * @typedef {{ reason: string, header: string | null, count: number, advice: string }} Reason
 * @typedef {{ name: string, label: string, unit: "count" | "bytes" | "seconds", value: number }} Figure
 * @typedef {{ name: string, healthy: boolean, problem: string | null, figures: Figure[] }} Tier
 * @typedef {{ version: string, started_at: string, uptime_seconds: number,
 *   readiness: "warming" | "ready" | "stopping", requests: Counts, upstream_calls: number, calls_saved: number,
 *   seconds_saved: number, failures_hidden: number, entries: Counts, memory: Counts, refresh: Counts,
 *   latency: { client: Latency, upstream: Latency }, upstreams: Upstream[],
 *   reasons: Reason[], tiers?: Tier[] }} Stats
 * @typedef {{ id: string, seconds_ago: number, method: string, url: string, status: number, outcome: string,
 *   url_truncated: boolean, upstream: string | null, reason: string | null, advice: string | null,
 *   entry: string | null, trace_id: string | null, seconds: number, seconds_saved: number }} Seen
 * @typedef {{ upstream: string, pattern: string, requests: number, hits: number, refetches: number, changed: number,
 *   suggested_ttl_seconds: number | null, config: string | null }} Route
 * @typedef {{ id: string, method: string, url: string, upstream: string, status: number, state: string, size: number, age: number,
 *   ttl: number, tags: string[], credentials: boolean, tier: string }} Entry
 * @typedef {{ stored_at: string, fresh_until: string, stale_while_revalidate_until: string,
 *   stale_if_error_until: string, kept_until: string, vary: string[] }} Deadlines
 * @typedef {Entry & Deadlines & { is_first_page: boolean, shows_bodies: boolean }} WholeEntry
 * @typedef {{ at: string, stored: boolean, error: string | null }} Fetch
 * @typedef {{ url: string, summary: string, reason: string | null, upstream: { name: string, url: string },
 *   route: string | null, policy: { key: string, value: string, source: string }[],
 *   key: { sharing: string, target: string, headers: string[], body: boolean }, entry: Entry & Deadlines | null,
 *   other_entries: number, last_miss: string | null, last_fetch: Fetch | null,
 *   last_refresh: Fetch | null }} Explanation
 * @typedef {{ entry: string } | { prefix: string } | { tag: string } | { upstream: string } | { all: true }} Scope
 */

const READ_TIMEOUT_MS = 5000;
const SEARCH_TIMEOUT_MS = 30_000;
const TOKEN_KEY = "staleway-token";
let token = recall("sessionStorage", TOKEN_KEY) ?? "";

/** The proxy answered, and said no. */
export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** Keeps the token for as long as the tab is open. @param {string} value */
export function useToken(value) {
  token = value;
  remember("sessionStorage", TOKEN_KEY, value);
}

export const hasToken = () => token !== "";

/** @param {unknown} error */
export function describe(error) {
  return error instanceof Refusal ? error.message : "The proxy does not answer.";
}

/**
 * The path is relative, so that the page also works under a prefix of another proxy.
 * @param {string} path
 * @param {RequestInit} [options]
 */
async function send(path, options = { signal: AbortSignal.timeout(READ_TIMEOUT_MS) }) {
  const sent = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${path}`, { ...options, headers: sent });
  if (response.ok) return response;
  const reply = await response.json().catch(() => null);
  throw new Refusal(response.status, reply?.error ?? `the answer has status ${response.status}`);
}

/** @param {string} path @param {RequestInit} [options] */
const call = async (path, options) => (await send(path, options)).json();

/** @returns {Promise<Stats>} */
export const stats = () => call("stats");

/** @type {(query: Record<string, string>) => Promise<{ requests: Seen[], next: string | null }>} */
export const recent = (query) => call(`recent?${new URLSearchParams(query)}`);

/** @returns {Promise<{ routes: Route[] }>} */
export const routes = () => call("routes");

/** @type {(query: Record<string, string>) => Promise<{ entries: Entry[], next: string | null }>} */
export const entries = (query) => call(`entries?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(SEARCH_TIMEOUT_MS) });

/** @type {(id: string) => Promise<WholeEntry>} */
export const entry = (id) => call(`entries/${id}`);

/** @type {(id: string) => Promise<{ headers: { name: string, value: string }[] }>} */
export const headers = (id) => call(`entries/${id}/headers`);

/** A large body takes as long as it takes. @type {(id: string) => Promise<Response>} */
export const body = (id) => send(`entries/${id}/body`, {});

/** @type {(request: { method: string, url: string, headers: string[], body: string }) => Promise<Explanation>} */
export const explain = (request) => call("explain", { method: "POST", body: JSON.stringify(request) });

/** @type {(scope: Scope, soft: boolean) => Promise<{ purged: number, warning?: string }>} */
export const purge = (scope, soft) => call("purge", { method: "POST", body: JSON.stringify({ ...scope, soft }) });
