// Servers under load for one round, and the checks that make the round count.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { cores, cpuSeconds, pinned } from "./cpu.mjs";

export const CONNECTIONS = 64;
/** A shared host changes speed by half from one second to the next. Turns this short meet it alike. */
const TURN_MS = 100;

/**
 * @typedef {{ microseconds: number, rate: number }} Sample CPU time a request, and requests a second
 *
 * @typedef {object} Load
 * @property {number} [keys] how many different requests there are; 0 makes each one new
 * @property {number} [callers] with these, the requests differ in their bearer token and not in their path
 * @property {string[]} [requestHeaders] sent with every request, beside Host and Authorization
 * @property {string[]} [tokens] the callers' tokens, where they are not to be made up
 *
 * @typedef {{ requests: number, bytes: number }} Totals
 *
 * @typedef {object} Run
 * @property {import("../tests/servers.mjs").Server} server
 * @property {import("./origin.mjs").Origin} origin this server's alone, so that its calls can be counted
 * @property {import("./workloads.mjs").Workload} workload
 */

let loadsBegun = 0;

/**
 * Each server has a wrk of its own, and one of those runs at a time.
 * @param {Run[]} runs
 * @param {number} seconds for each server
 * @returns {Promise<Sample[]>}
 */
export async function measure(runs, seconds) {
  for (const { server, origin, workload } of runs) await verify(server.url, origin, workload);
  const countCalls = () => Promise.all(runs.map(({ origin }) => origin.calls()));
  const [callsBefore, cpuBefore] = [await countCalls(), runs.map(({ server }) => cpuSeconds(server.pid))];
  const loads = runs.map(({ server, workload }) => startLoad(server.url, workload, 2 * runs.length * seconds + 10));
  const abandon = () => loads.forEach(({ wrk }) => wrk.kill("SIGKILL"));
  process.on("exit", abandon);
  loads.forEach(({ wrk }) => wrk.kill("SIGSTOP"));
  for (let left = (seconds * 1000) / TURN_MS; left > 0; left--) {
    for (const { wrk, totals } of loads) {
      wrk.kill("SIGCONT");
      await sleep(TURN_MS);
      wrk.kill(left > 1 ? "SIGSTOP" : "SIGINT");
      if (left === 1) await totals;
    }
  }
  process.off("exit", abandon);
  const totals = await Promise.all(loads.map((started) => started.totals));
  const cpu = runs.map(({ server }, at) => cpuSeconds(server.pid) - cpuBefore[at]);
  const calls = (await countCalls()).map((after, at) => after - callsBefore[at]);
  for (const { server, origin, workload } of runs) await verify(server.url, origin, workload);
  return totals.map(({ requests, bytes }, at) => {
    const { server, workload } = runs[at];
    const isExpected = workload.hits ? calls[at] <= requests * (workload.missShare ?? 0) : calls[at] >= requests;
    assert(isExpected, `${server.url}: ${calls[at]} of ${requests} requests reached the origin`);
    assert(bytes / requests > workload.bytes, `${server.url}: the responses were too short`);
    return { microseconds: (cpu[at] * 1e6) / requests, rate: requests / seconds };
  });
}

/**
 * Runs until every key is stored, where the workload is of hits.
 * @param {import("../tests/servers.mjs").Server} server
 * @param {import("./origin.mjs").Origin} origin
 * @param {import("./workloads.mjs").Workload} workload
 */
export async function warmUp(server, origin, workload) {
  for (let seconds = 1; seconds <= 64; seconds *= 2) {
    const { requests } = await load(server.url, workload, seconds);
    if (requests > (workload.keys ?? 1) + CONNECTIONS) return verify(server.url, origin, workload);
  }
  assert.fail(`${server.url}: too slow to warm up`);
}

/**
 * The body is the origin's, and the second of two requests reaches it only if the response may not be stored.
 * @param {string} url
 * @param {import("./origin.mjs").Origin} origin
 * @param {import("./workloads.mjs").Workload} workload
 */
async function verify(url, origin, workload) {
  const serials = new Set();
  for (let sent = 0; sent < 2; sent++) {
    const response = await fetch(`${url}/check`, { headers: { "accept-encoding": "identity" } });
    assert.equal(response.status, 200, `${url}: status ${response.status}`);
    assert(origin.body.equals(Buffer.from(await response.arrayBuffer())), `${url}: not the origin's body`);
    serials.add(response.headers.get("x-serial"));
  }
  assert(!serials.has(null));
  assert.equal(serials.size, workload.cacheControl === "no-store" ? 2 : 1, `${url}: wrongly cached, or not`);
}

/**
 * @param {string} url
 * @param {Load} load
 * @param {number} seconds
 * @returns {Promise<Totals>}
 */
export function load(url, load, seconds) {
  return startLoad(url, load, seconds).totals;
}

/**
 * @param {string} url
 * @param {Load} load
 * @param {number} seconds
 * @returns {{ wrk: import("node:child_process").ChildProcess, totals: Promise<Totals> }}
 */
function startLoad(url, { keys = 1, callers = 0, tokens = [], requestHeaders = [] }, seconds) {
  const script = fileURLToPath(new URL("load.lua", import.meta.url));
  const shape = [keys, keys > 0 ? "/items/" : `/new/${loadsBegun++}/`, callers, ...tokens].map(String);
  const options = ["-t1", `-c${CONNECTIONS}`, `-d${seconds}s`, "--timeout", "10s", "-s", script, ...requestHeaders.flatMap((it) => ["-H", it])];
  const [program, ...args] = pinned(cores.load, ["wrk", ...options, url, "--", ...shape]);
  const running = promisify(execFile)(program, args);
  const totals = running.then(({ stdout }) => {
    const totals = JSON.parse(stdout.slice(stdout.indexOf("{")));
    assert(totals.errors === 0 && totals.requests > 0, `wrk met errors:\n${stdout}`);
    return totals;
  });
  return { wrk: running.child, totals };
}
