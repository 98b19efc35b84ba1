// An origin with a slow tail, a replica that fails, and a quota: Staleway beside nginx with its nearest setting.
import assert from "node:assert/strict";
import { once } from "node:events";
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import http from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { freePort, LOOPBACK, serve } from "../tests/servers.mjs";
import { nginxCommand } from "./nginx.mjs";

const STALEWAY = process.env.STALEWAY ?? "staleway";
const SECONDS = 4 * Number(process.env.BENCH_SECONDS ?? 5);
const RATE = 100;

/**
 * @typedef {{ port: number, stop: () => Promise<void> }} Origin
 * @typedef {{ status: number, body: string, sent: number, took: number }} Answer status 0 is no response
 * @typedef {{ staleway: string, nginx: string, serverOptions?: string }} Settings
 * @typedef {(origins: Origin[], settings: Settings) => Promise<import("../tests/servers.mjs").Server>} StartProxy
 * @typedef {{ figures: string, meetsGoal: boolean }} Result
 */

/** @param {http.RequestListener} handle @param {number} [port] @returns {Promise<Origin>} */
async function startOrigin(handle, port = 0) {
  const server = http.createServer({ keepAliveTimeout: 600_000 }, handle).listen(port, LOOPBACK);
  await once(server, "listening");
  return {
    port: /** @type {import("node:net").AddressInfo} */ (server.address()).port,
    async stop() {
      const closed = once(server.close(), "close");
      server.closeAllConnections();
      await closed;
    },
  };
}

/** @returns {string} a directory that is removed at exit, and that nginx's worker may enter */
function scratch() {
  const directory = mkdtempSync(join(tmpdir(), "staleway-outages-"));
  chmodSync(directory, 0o755);
  process.on("exit", () => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** @type {Record<string, StartProxy>} */
const proxies = {
  async staleway(origins, settings) {
    const [url, ...replicas] = origins.map(({ port }) => `http://${LOOPBACK}:${port}`);
    const config = join(scratch(), "staleway.toml");
    writeFileSync(config, `[upstreams.api]\nurl = "${url}"\nreplicas = ${JSON.stringify(replicas)}\n${settings.staleway}`);
    const port = await freePort();
    return serve([STALEWAY, "--config", config, "--listen", `${LOOPBACK}:${port}`, "--admin", "off", "--workers", "1"], port);
  },
  async nginx(origins, settings) {
    const servers = origins.map(({ port }) => `server ${LOOPBACK}:${port} ${settings.serverOptions ?? ""};`);
    const port = await freePort();
    const config = `proxy_cache_path cache keys_zone=cache:8m inactive=1d use_temp_path=off;
      upstream origin { ${servers.join(" ")} keepalive 64; }
      server {
        listen ${LOOPBACK}:${port};
        location / { proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ""; ${settings.nginx} }
      }`;
    return serve(nginxCommand(scratch(), config), port);
  },
};

const agent = new http.Agent({ keepAlive: true });

/** @param {string} url @returns {Promise<Answer>} */
async function read(url) {
  const sent = performance.now();
  try {
    const [response] = await once(http.get(url, { agent }), "response");
    const body = (await response.toArray()).join("");
    return { status: response.statusCode, body, sent, took: performance.now() - sent };
  } catch {
    return { status: 0, body: "", sent, took: performance.now() - sent };
  }
}

/**
 * Reads at a fixed rate, whether or not the earlier reads have been answered.
 * @param {number} seconds
 * @param {(turn: number) => string} url
 */
async function pace(seconds, url) {
  const began = performance.now();
  const answers = [];
  for (let turn = 0; turn < seconds * RATE; turn++) {
    await sleep(Math.max(0, began + (turn * 1000) / RATE - performance.now()));
    answers.push(read(url(turn)));
  }
  return Promise.all(answers);
}

/** @param {Answer[]} answers */
const p99 = (answers) => answers.map(({ took }) => took).sort((a, b) => a - b)[Math.ceil(0.99 * answers.length) - 1];
/** @param {Answer[]} answers */
const failed = (answers) => answers.filter(({ status }) => status !== 200).length;
/** @param {number} share */
const percent = (share) => `${(100 * share).toFixed(1)}%`;

/**
 * Of every 100 calls, 2 take 5 s and the others 20 to 80 ms. An answer is current if the origin made it after the
 * client asked.
 * @param {StartProxy} start @returns {Promise<Result>}
 */
async function slowTail(start) {
  const keys = 100;
  let calls = 0;
  let isPrimed = false;
  const origin = await startOrigin((_, response) => {
    calls += 1;
    const delay = calls % 50 === 0 ? 5000 : 20 + ((calls * 37) % 61);
    setTimeout(() => response.end(String(performance.now())), isPrimed ? delay : 0);
  });
  const proxy = await start([origin], {
    staleway: 'ttl = 0\nstale_if_error = "1d"\noverride_origin = true\nmax_wait = "150ms"',
    // nginx has no lifetime under a second, and a timeout ends its fetch.
    nginx: "proxy_cache cache; proxy_cache_valid 200 1s; proxy_read_timeout 150ms; proxy_cache_use_stale timeout;",
  });
  for (let key = 0; key < keys; key++) await read(`${proxy.url}/${key}`);
  isPrimed = true;
  const answers = await pace(SECONDS, (turn) => `${proxy.url}/${turn % keys}`);
  await Promise.all([origin.stop(), proxy.stop()]);
  const current = answers.filter(({ status, body, sent }) => status === 200 && Number(body) >= sent).length / answers.length;
  return {
    figures: `99th percentile ${p99(answers).toFixed(0)} ms, ${percent(current)} current, ${failed(answers)} failed`,
    meetsGoal: p99(answers) < 170 && current >= 0.9 && failed(answers) === 0,
  };
}

/**
 * For a quarter of the time each, the second replica is healthy, killed, back again, and hung.
 * @param {StartProxy} start @returns {Promise<Result>}
 */
async function failingReplica(start) {
  let hangs = false;
  const healthy = await startOrigin((_, response) => response.end("ok"));
  /** @type {http.RequestListener} */
  const answerUnlessHung = (_, response) => void (hangs || response.end("ok"));
  let replica = await startOrigin(answerUnlessHung);
  const proxy = await start([healthy, replica], {
    staleway: 'timeout = "1s"',
    nginx: "proxy_read_timeout 1s; proxy_next_upstream error timeout;",
    serverOptions: "max_fails=3 fail_timeout=4s",
  });
  const reading = pace(SECONDS, (turn) => `${proxy.url}/${turn}`);
  const quarter = () => sleep((SECONDS * 1000) / 4);
  await quarter();
  await replica.stop();
  await quarter();
  replica = await startOrigin(answerUnlessHung, replica.port);
  await quarter();
  hangs = true;
  const answers = await reading;
  await Promise.all([healthy.stop(), replica.stop(), proxy.stop()]);
  const slow = answers.filter(({ took }) => took > 500).length;
  return {
    figures: `${failed(answers)} of ${answers.length} failed, ${slow} waited for the timeout`,
    meetsGoal: failed(answers) === 0,
  };
}

/**
 * Every read wants a call, and the quota covers a third of them. One read in twenty is of a new URL.
 * @param {StartProxy} start @returns {Promise<Result>}
 */
async function tightQuota(start) {
  const windowSeconds = SECONDS / 2;
  const limit = Math.floor((windowSeconds * RATE) / 3);
  const keys = 200;
  /** @type {number | undefined} */
  let resetsAt;
  let used = 0;
  let refused = 0;
  const origin = await startOrigin((_, response) => {
    if (resetsAt === undefined) return void response.end("ok");
    if (performance.now() >= resetsAt) {
      resetsAt += windowSeconds * 1000;
      used = 0;
    }
    used += 1;
    if (used > limit) refused += 1;
    response.writeHead(used > limit ? 429 : 200, {
      "x-ratelimit-limit": limit,
      "x-ratelimit-remaining": Math.max(0, limit - used),
      "x-ratelimit-reset": Math.ceil((resetsAt - performance.now()) / 1000),
    });
    response.end("ok");
  });
  const proxy = await start([origin], {
    staleway: 'ttl = "1s"\nstale_if_error = "1d"\nquota_reserve = 0.2',
    nginx: "proxy_cache cache; proxy_cache_valid 200 1s; proxy_cache_use_stale http_429;",
  });
  for (let key = 0; key < keys; key++) await read(`${proxy.url}/${key}`);
  await sleep(2000);
  resetsAt = performance.now() + windowSeconds * 1000;
  /** @param {number} turn */
  const isNew = (turn) => turn % 20 === 0;
  const answers = await pace(SECONDS, (turn) => `${proxy.url}/${isNew(turn) ? `new/${turn}` : turn % keys}`);
  await Promise.all([origin.stop(), proxy.stop()]);
  const firstReads = answers.filter((_, turn) => isNew(turn));
  const answered = 1 - failed(firstReads) / firstReads.length;
  return {
    figures: `${refused} calls got a 429, ${percent(answered)} of first-time reads answered`,
    meetsGoal: refused === 0 && answered >= 0.99,
  };
}

const scenarios = {
  "slow tail, `max_wait` of 150 ms": slowTail,
  "one of two replicas killed, then hung": failingReplica,
  "demand at three times the quota": tightQuota,
};
const missed = [];
console.log(`\n| ${RATE} reads a second for ${SECONDS} s | staleway | nginx |\n| --- | --- | --- |`);
for (const [title, scenario] of Object.entries(scenarios)) {
  const ours = await scenario(proxies.staleway);
  const theirs = await scenario(proxies.nginx);
  console.log(`| ${title} | ${ours.figures} | ${theirs.figures} |`);
  if (!ours.meetsGoal) missed.push(title);
}
agent.destroy();
assert.deepEqual(missed, [], "Staleway missed the goal of these scenarios");
