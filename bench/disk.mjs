// The disk workload: a start, memory and purges with many entries on disk, and hits from there beside nginx's.
// Each start is from a cold page cache, if the volume can empty that. For the hits, the files stay in the page cache as
// far as the machine's memory goes, for both servers alike.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { freePort, serve } from "../tests/servers.mjs";
import { cores, cpuSeconds, pinned } from "./cpu.mjs";
import { fill, get, startStaleway, untilZero } from "./disk-servers.mjs";
import { CONNECTIONS } from "./measure.mjs";
import { median } from "./median.mjs";
import { startOrigin } from "./origin.mjs";
import { peers } from "./peers.mjs";
import { mountedImage, plainDirectory } from "./volume.mjs";

/** @typedef {import("./origin.mjs").Origin} Origin */
/** @typedef {{ entries: number, rounds: number, seconds: number, scratch: (name: string) => string }} Plan */

const workload = { title: "1 KiB disk hit", bytes: 1024, cacheControl: "max-age=86400", hits: true };
const TAGGED = 100;
/** It holds some 2,000 entries, so a walk through more finds none of them there. */
const SMALL_MEMORY = "4MiB";
/** Few enough for that memory to hold their index. */
const HIT_ENTRIES = 20_000;
const FEWEST_ENTRIES = 10_000;
/** The allocator keeps freed pages for a moment. */
const SETTLE_MS = 2000;

/** @type {(index: number) => string} */
const item = (index) => `/items/${index}`;

/** @param {Plan} plan */
export async function runDisk(plan) {
  const { entries, rounds, scratch } = plan;
  assert(entries >= FEWEST_ENTRIES, `BENCH_ENTRIES must be ${FEWEST_ENTRIES} or more`);
  const [origin, directory] = [await startOrigin(workload, scratch("disk-origin")), scratch("disk-staleway")];
  const volume = process.env.BENCH_DISK_IMAGE ? mountedImage(directory, entries) : plainDirectory(directory);
  const staleway = await startStaleway(origin.url, join(volume.path, "full"), "256MiB");
  const drain = () => untilZero(staleway, "disk_queued");
  await fill(staleway.url, entries, item, drain);
  await fill(staleway.url, rounds * TAGGED, (index) => `/tagged/${index}?tag=t${index % rounds}`, drain);
  assert.equal(await staleway.metric("disk_entries"), entries + rounds * TAGGED, "not all entries reached the disk");
  await staleway.stop();

  await starts(plan, origin, volume);
  await hits({ ...plan, entries: Math.min(entries, HIT_ENTRIES) }, origin, directory);
  await origin.stop();
}

/**
 * @param {() => Promise<unknown>} work
 * @returns {Promise<number>} milliseconds
 */
async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/**
 * @param {Plan} plan
 * @param {Origin} origin
 * @param {import("./volume.mjs").Volume} volume
 */
async function starts({ entries, rounds }, origin, volume) {
  const empty = await startStaleway(origin.url, join(volume.path, "empty"), "256MiB");
  await get(empty.url + item(0));
  await untilZero(empty, "disk_scanning");
  await sleep(SETTLE_MS);
  const baseline = empty.resident();
  await empty.stop();

  const samples = [];
  let isCold = true;
  for (let round = 0; round < rounds; round++) {
    isCold &&= volume.emptyPageCache();
    const began = performance.now();
    const staleway = await startStaleway(origin.url, join(volume.path, "full"), "256MiB");
    const first = await get(staleway.url + item(Math.floor(((round + 0.5) * entries) / rounds)));
    const firstHit = performance.now() - began;
    assert(first.cacheStatus.includes("; hit") && first.body.equals(origin.body), "the first request was no hit");
    await untilZero(staleway, "disk_scanning");
    const scan = (performance.now() - began) / 1000;
    const known = await staleway.metric("disk_entries");
    assert.equal(known, entries + (rounds - round) * TAGGED, "the scan ended without all the entries");
    await sleep(SETTLE_MS);
    const memory = (staleway.resident() - baseline) / known;
    const url = await timed(async () => assert.equal(await staleway.purge({ url: item(round) }), 1));
    const tag = await timed(async () => assert.equal(await staleway.purge({ tag: `t${round}` }), TAGGED));
    await get(staleway.url + item(round));
    const stop = (await timed(async () => staleway.stop())) / 1000;
    samples.push([firstHit, scan, memory, url, tag, stop]);
  }
  console.log(`\n| ${entries} entries on disk | median | range |\n|${" --- |".repeat(3)}`);
  const rows = [
    ["start to the first hit", "ms"],
    [`start to complete listings and purge counts, from a ${isCold ? "cold" : "warm"} page cache`, "s"],
    ["resident memory an entry, over an empty store's", "bytes"],
    ["purge of one URL", "ms"],
    [`purge of a tag of ${TAGGED} entries`, "ms"],
    ["shutdown", "s"],
  ];
  for (const [index, [title, unit]] of rows.entries()) {
    const own = samples.map((sample) => sample[index]);
    const range = `${Math.min(...own).toFixed(1)} to ${Math.max(...own).toFixed(1)}`;
    console.log(`| ${title} | ${median(own).toFixed(1)} ${unit} | ${range} |`);
  }
}

/**
 * @param {string} url
 * @param {{ entries: number, first: number, connections: number, seconds: number }} how
 * @returns {Promise<{ requests: number, p50: number, p99: number }>} latencies in microseconds
 */
async function walk(url, { entries, first, connections, seconds }) {
  const script = fileURLToPath(new URL("disk-walk.lua", import.meta.url));
  const options = ["-t1", `-c${connections}`, `-d${seconds}s`, "-s", script];
  const [program, ...args] = pinned(cores.load, ["wrk", ...options, url, "--", `${entries}`, `${first}`]);
  const { stdout } = await promisify(execFile)(program, args);
  const totals = JSON.parse(stdout.slice(stdout.indexOf("{")));
  assert(totals.errors === 0 && totals.bytes / totals.requests > workload.bytes, `wrk met errors:\n${stdout}`);
  return totals;
}

/**
 * @param {Plan} plan
 * @param {Origin} origin
 * @param {string} directory
 */
async function hits({ entries, rounds, seconds, scratch }, origin, directory) {
  const setting = { port: await freePort(), origin: origin.url, directory: scratch("disk-nginx"), workload, entries };
  const nginx = await serve(pinned(cores.server, peers[1].command(setting)), setting.port);
  await fill(nginx.url, entries, item);
  const filler = await startStaleway(origin.url, join(directory, "hits"), "256MiB");
  await fill(filler.url, entries, item, () => untilZero(filler, "disk_queued"));
  await filler.stop();
  const staleway = await startStaleway(origin.url, join(directory, "hits"), SMALL_MEMORY);
  await untilZero(staleway, "disk_scanning");

  const runs = [staleway, nginx].map((server) => ({ server, first: 0, samples: /** @type {number[][]} */ ([]) }));
  const calls = await origin.calls();
  for (let round = 0; round < rounds; round++) {
    for (const run of round % 2 ? [...runs].reverse() : runs) {
      const { url, pid } = run.server;
      const before = cpuSeconds(pid);
      const loaded = await walk(url, { entries, first: run.first, connections: CONNECTIONS, seconds });
      const cpu = ((cpuSeconds(pid) - before) * 1e6) / loaded.requests;
      // Past the requests that were still under way, whose entries are now in memory.
      run.first += loaded.requests + 2 * CONNECTIONS;
      const alone = await walk(url, { entries, first: run.first, connections: 1, seconds });
      run.first += alone.requests + 2;
      run.samples.push([cpu, loaded.requests / seconds, alone.p50, alone.p99]);
      assert((await get(url + item(run.first++ % entries))).body.equals(origin.body), `${url}: not the origin's body`);
    }
  }
  assert.equal(await origin.calls(), calls, "requests reached the origin");
  const answered = runs[0].first - rounds * (2 * CONNECTIONS + 2);
  assert((await staleway.metric("disk_hits_total")) >= answered * 0.99, "hits came from memory");
  for (const { server } of runs) await server.stop();

  const columns = "CPU a request | requests a second | latency of one connection, median | 99th percentile";
  console.log(`\n| ${workload.title} | ${columns} |\n|${" --- |".repeat(5)}`);
  runs.forEach(({ samples }, index) => {
    const [cpu, rate, p50, p99] = samples[0].map((_, column) => median(samples.map((sample) => sample[column])));
    console.log(`| ${peers[index].name} | ${cpu.toFixed(1)} µs | ${Math.round(rate)} | ${p50} µs | ${p99} µs |`);
  });
}
