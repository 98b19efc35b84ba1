// node packaging/training/main.mjs PROGRAM: runs the program on the traffic that a release is optimized for.
//
// The compiler makes code that never runs here small rather than fast. So a feature that does much work for each
// request, or for each byte, needs a line below.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { freePort, LOOPBACK, serve } from "../../tests/servers.mjs";
import { startApi } from "./api.mjs";
import { send } from "./clients.mjs";

/** @typedef {import("./clients.mjs").Kind} Kind */

const program = process.argv[2];
const directory = mkdtempSync(join(tmpdir(), "staleway-training-"));
process.on("exit", () => rmSync(directory, { recursive: true }));
const api = await startApi(directory);

const CALLER = {
  authorization: "Bearer token-{key}",
  accept: "application/json",
  "accept-encoding": "gzip, br",
  "user-agent": "client/2.1",
  "x-request-id": "b1946ac9",
};
const JSON_BODY = { "content-type": "application/json" };

/** @type {Kind[]} An API that states its own lifetimes. */
const READS = [
  { count: 12_000, path: "/fresh/popular/{key}", keys: 8 },
  { count: 6000, path: "/fresh/known/{key}?page=1", keys: 600 },
  { count: 8000, path: "/fresh/new/{key}" },
  { count: 8000, path: "/unstored/{key}", keys: 20 },
  { count: 3000, path: "/stale/{key}", keys: 20 },
  { count: 1000, path: "/validated/{key}", keys: 50 },
  { count: 400, path: "/fresh/known/{key}?page=1", keys: 50, headers: { "if-none-match": '"v1"' }, status: 304 },
  { count: 400, path: "/fresh/written/{key}", method: "PUT", headers: JSON_BODY, body: '{"login":"{key}"}' },
  { count: 400, path: "/large/{key}", keys: 4 },
  { count: 100, path: "/failing/{key}", status: 503 },
];

/** @type {Kind[]} A sidecar, whose lifetimes and keys come from its config. */
const SIDECAR_CALLS = [
  { count: 8000, path: "/account/1", keys: 40, headers: CALLER },
  { count: 3000, path: "/unstated/{key}", keys: 1500, headers: CALLER },
  { count: 2000, path: "/chunked/{key}?b=2&a=1", keys: 1000, headers: CALLER },
  { count: 1000, path: "/unstored/{key}", keys: 20, headers: CALLER },
  { count: 300, path: "/gzip/{key}", keys: 50 },
  { count: 300, path: "/brotli/{key}", keys: 50 },
  { count: 100, path: "/lists/all" },
  { count: 50, path: "/lists/all/1", method: "PUT", headers: JSON_BODY, body: "{}" },
  { count: 300, path: "/rewritten/large/{key}", keys: 2 },
  {
    count: 1000,
    path: "/graphql",
    keys: 100,
    method: "POST",
    headers: JSON_BODY,
    body: '{"query":"query ($id: ID!) { user(id: $id) { id login } }","variables":{"id":{key}}}',
  },
];

/** @type {Kind[]} More entries than memory holds. */
const DISK_READS = [{ count: 16_000, path: "/fresh/{key}", keys: 5000 }];

const SIDECAR = `
  defaults = { ttl = "10m", stale_if_error = "1h", query_sort = true }
  upstreams.rewritten = { url = "${api.url}", mount = "/rewritten", rewrite_body_urls = true }
  [upstreams.api]
  url = "${api.tlsUrl}"
  mount = "/"
  ca_file = "${api.certificate}"
  max_concurrency = 16
  error_when = [{ json = "/ok", equals = false }]
  collections = [{ path = "/lists/all", item = "/lists/all/{id}" }]
  routes = [{ path = "/graphql", graphql = true, body_sort = true }]`;
const ON_DISK = `upstreams.api.url = "${api.url}"\nstore = { memory = "4MiB", disk.path = "${join(directory, "cache")}" }`;

/**
 * Starts a proxy, sends it the requests, and stops it, which is when it writes its counts.
 * @param {string} config
 * @param {Kind[]} kinds
 * @param {"http" | "https"} scheme the listener's
 */
async function train(config, kinds, scheme = "http") {
  const [port, file] = [await freePort(), join(directory, "staleway.toml")];
  writeFileSync(file, `listen = "${LOOPBACK}:${port}"\nadmin.listen = "${LOOPBACK}:0"\nworkers = 1\n${config}`);
  const proxy = await serve([program, "--config", file], port);
  await send(`${scheme}://${LOOPBACK}:${port}`, kinds, readFileSync(api.certificate));
  assert.equal(await proxy.stop(), 0, "the proxy did not stop cleanly, so its counts are lost");
}

const SMALL_MEMORY = 'store.memory = "16MiB"';
await train(`${SMALL_MEMORY}\nupstreams.api.url = "${api.url}"`, READS);
await train(`${SMALL_MEMORY}\nupstreams.api = { url = "${api.tlsUrl}", ca_file = "${api.certificate}", http2 = false }`, READS);
await train(SIDECAR, SIDECAR_CALLS);
await train(`tls = { cert = "${api.certificate}", key = "${api.key}" }\n${SIDECAR}`, SIDECAR_CALLS, "https");
await train(ON_DISK, DISK_READS);
// The second start reads the disk's index.
await train(ON_DISK, DISK_READS);
for (let run = 0; run < 100; run++) execFileSync(program, ["run", "--disk", join(directory, "cache"), "--", "echo", "cached"]);
process.exit(0);
