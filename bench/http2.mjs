// Servers under HTTP/2 load for one round. h2load cannot be paused as wrk is, so each turn is a short run of its own.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { promisify } from "node:util";

import { cores, cpuSeconds, pinned } from "./cpu.mjs";

const REQUESTS_A_TURN = 20_000;
const TURNS_A_SECOND = 4;

/**
 * @param {string} url
 * @param {number} requests
 * @param {number} bytes the size of each body
 * @returns {Promise<void>}
 */
export async function loadOverHttp2(url, requests, bytes) {
  const shape = requests === 1 ? [] : ["-c16", "-m4"];
  const [program, ...args] = pinned(cores.load, ["h2load", ...shape, `-n${requests}`, `${url}/items/0`]);
  const { stdout } = await promisify(execFile)(program, args);
  assert.match(stdout, new RegExp(`status codes: ${requests} 2xx`));
  assert.match(stdout, new RegExp(`\\(${requests * bytes}\\) data`));
}

/**
 * @param {import("./measure.mjs").Run[]} runs
 * @param {number} seconds about how long each server is loaded
 * @returns {Promise<import("./measure.mjs").Sample[]>}
 */
export async function measureHttp2(runs, seconds) {
  const countCalls = () => Promise.all(runs.map(({ origin }) => origin.calls()));
  const callsBefore = await countCalls();
  const cpuBefore = runs.map(({ server }) => cpuSeconds(server.pid));
  const elapsed = runs.map(() => 0);
  const turns = seconds * TURNS_A_SECOND;
  for (let turn = 0; turn < turns; turn++) {
    for (const [at, { server, workload }] of runs.entries()) {
      const began = performance.now();
      await loadOverHttp2(server.url, REQUESTS_A_TURN, workload.bytes);
      elapsed[at] += (performance.now() - began) / 1000;
    }
  }
  assert.deepEqual(await countCalls(), callsBefore, "some requests reached the origin");
  const requests = turns * REQUESTS_A_TURN;
  return runs.map(({ server }, at) => ({
    microseconds: ((cpuSeconds(server.pid) - cpuBefore[at]) * 1e6) / requests,
    rate: requests / elapsed[at],
  }));
}
