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
 *
 * @typedef {Response & import("./measure.mjs").Load} Workload
 */

const cacheControl = "max-age=3600";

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
      { title: "100,000 keys", keys: 100_000 },
      // HAProxy fetches a few of so many keys again on each pass.
      { title: "100,000 keys", keys: 100_000, server: "haproxy", missShare: 0.001 },
      { title: "per caller, 64 bearer tokens", keys: 64, callers: 64, flags: ["--sharing", "per-caller"] },
      { title: "per caller, 64 JWTs as plain tokens", ...withJwts, flags: ["--sharing", "per-caller"] },
      { title: "64 JWTs under jwt", ...withJwts, flags: JWT_FLAGS },
    ],
  },
  "hit-100k": { title: "100 KiB hit", bytes: 100 * 1024, cacheControl, hits: true },
  pass: {
    title: "1 KiB, not cacheable",
    bytes: 1024,
    cacheControl: "no-store",
    hits: false,
    variations: [{ title: "hyper and nothing else", server: "bare" }],
  },
  miss: { title: "1 KiB miss and store", bytes: 1024, cacheControl, hits: false, keys: 0 },
};
