import { createHmac } from "node:crypto";

/**
 * @typedef {object} Response
 * @property {string} title
 * @property {number} bytes the size of the response's body
 * @property {string} cacheControl what the origin says of it
 * @property {boolean} hits whether every measured request must be a hit, or none
 * @property {number} [missShare] how many of those hits may be misses after all
 * @property {string[]} [flags] for Staleway
 * @property {Partial<Workload>[]} [variations] measured in the same rounds, on Staleway unless they name a `server`
 * @property {string} [server]
 * @property {string[]} [peers] the peers that can do this work, if not all can
 * @property {number} [responseHeaders] how many the origin sends beyond its usual nine
 * @property {boolean} [isStale] the entry has expired, and the origin answers its refresh at one byte a second
 * @property {boolean} [http2] clients speak HTTP/2
 * @property {boolean} [tls] the origin is reached over TLS
 * @property {boolean} [onDisk] the entries are on disk, with 16 MiB of memory
 *
 * @typedef {Response & import("./measure.mjs").Load} Workload
 */

const cacheControl = "max-age=3600";
const BARE = { title: "the libraries and nothing else", server: "bare" };
const FLOOR = { title: "the same work in a minimal program", server: "floor" };

const JWT_SECRET = "only for the benchmark";
const JWT_FLAGS = [`jwt.secret=${JWT_SECRET}`, "jwt.issuer=bench", "jwt.audience=api"].flatMap((key) => ["--set", key]);

/**
 * A JWT of about 700 bytes, as identity providers issue them.
 * @param {number} caller
 * @returns {string}
 */
function jwt(caller) {
  const exp = Math.floor(Date.now() / 1000) + 24 * 3600;
  const claims = { iss: "bench", aud: "api", sub: `user-${caller}`, exp, scope: "read:items ".repeat(36) };
  const parts = [{ alg: "HS256" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"));
  const message = parts.join(".");
  return `${message}.${createHmac("sha256", JWT_SECRET).update(message).digest("base64url")}`;
}

const withJwts = { keys: 64, callers: 64, tokens: Array.from({ length: 64 }, (_, caller) => jwt(caller)) };

/** @type {Record<string, Workload>} */
export const workloads = {
  "hit-1k": {
    title: "1 KiB hit",
    bytes: 1024,
    cacheControl,
    hits: true,
    variations: [
      BARE,
      FLOOR,
      { title: "100,000 keys", keys: 100_000 },
      // HAProxy fetches a few of so many keys again on each pass.
      { title: "100,000 keys", keys: 100_000, server: "haproxy", missShare: 0.001 },
      { title: "per caller, 64 bearer tokens", keys: 64, callers: 64, flags: ["--sharing", "per-caller"] },
      { title: "per caller, 64 JWTs as plain tokens", ...withJwts, flags: ["--sharing", "per-caller"] },
      { title: "64 JWTs under jwt", ...withJwts, flags: JWT_FLAGS },
    ],
  },
  "hit-stale": {
    title: "1 KiB stale hit",
    bytes: 1024,
    cacheControl: "max-age=1, stale-while-revalidate=3600",
    hits: true,
    missShare: 0.001,
    isStale: true,
    peers: ["nginx", "varnish"],
  },
  "hit-api": {
    title: "6 KiB hit with a token and many headers",
    bytes: 6 * 1024,
    cacheControl,
    hits: true,
    callers: 1,
    requestHeaders: [
      ...["Accept: application/json", "Accept-Encoding: gzip", "Accept-Language: en", "User-Agent: client/1.0"],
      ...["X-Api-Version: 2022-11-28", "X-Request-Id: 7f3c1c1e"],
    ],
    responseHeaders: 16,
    flags: ["--sharing", "per-caller"],
    peers: ["nginx"],
    variations: [FLOOR],
  },
  "hit-h2": {
    title: "1 KiB hit over HTTP/2",
    bytes: 1024,
    cacheControl,
    hits: true,
    http2: true,
    peers: ["haproxy"],
    variations: [BARE, FLOOR],
  },
  "hit-100k": { title: "100 KiB hit", bytes: 100 * 1024, cacheControl, hits: true, variations: [BARE] },
  "hit-disk": { title: "1 KiB hit from disk", bytes: 1024, cacheControl, hits: true, keys: 20_000, onDisk: true, peers: ["nginx"] },
  pass: {
    title: "1 KiB, not cacheable",
    bytes: 1024,
    cacheControl: "no-store",
    hits: false,
    variations: [BARE, FLOOR],
  },
  "pass-tls": {
    title: "1 KiB, not cacheable, HTTPS upstream",
    bytes: 1024,
    cacheControl: "no-store",
    hits: false,
    tls: true,
    peers: ["nginx", "haproxy"],
    variations: [BARE, FLOOR],
  },
  miss: { title: "1 KiB miss and store", bytes: 1024, cacheControl, hits: false, keys: 0, variations: [BARE, FLOOR] },
};
