// CPU time a request, for Staleway and its peers in the same rounds.
import { setTimeout as sleep } from "node:timers/promises";

import { freePort, serve } from "../tests/servers.mjs";
import { cores, pinned } from "./cpu.mjs";
import { loadOverHttp2, measureHttp2 } from "./http2.mjs";
import { measure, warmUp } from "./measure.mjs";
import { median } from "./median.mjs";
import { startOrigin } from "./origin.mjs";
import { minimalProxies, packaged, peers } from "./peers.mjs";
import { workloads } from "./workloads.mjs";

/** By then, what is fresh for a second is stale in every peer. */
const EXPIRY_MS = 3000;

/**
 * @typedef {{ rounds: number, seconds: number, scratch: (name: string) => string }} Plan
 * @typedef {{ name: string, median: number, least: number, most: number }} Cost in microseconds
 */

/**
 * @param {import("./measure.mjs").Sample[]} samples
 * @param {import("./measure.mjs").Sample[]} divisors from the same rounds
 * @returns {string} the median, and the range
 */
function ratioByRound(samples, divisors) {
  const ratios = samples.map((sample, round) => sample.microseconds / divisors[round].microseconds);
  return `${median(ratios).toFixed(2)} (${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)})`;
}

/**
 * @param {string} name
 * @param {Plan} plan
 * @returns {Promise<{ title: string, costs: Cost[] }>}
 */
export async function runCosts(name, { rounds, seconds, scratch }) {
  const usual = workloads[name];
  const variations = (usual.variations ?? []).map((variation) => {
    const peer = [...peers, ...minimalProxies].find(({ name }) => name === variation.server) ?? peers[0];
    return { peer: { ...peer, name: `${peer.name}, ${variation.title}` }, workload: { ...usual, ...variation } };
  });
  const [own, ...others] = peers
    .filter((peer) => peer === peers[0] || (usual.peers?.includes(peer.name) ?? true))
    .map((peer) => ({ peer, workload: usual }));
  const builds = packaged ? [own, { peer: packaged, workload: usual }] : [own];
  const runs = [];
  for (const [index, { peer, workload }] of [...builds, ...variations, ...others].entries()) {
    const origin = await startOrigin(usual, scratch(`${name}-${index}-origin`));
    const [port, directory] = [await freePort(), scratch(`${name}-${index}`)];
    const command = peer.command({ port, origin: origin.tls?.url ?? origin.url, ca: origin.tls?.ca, directory, workload, entries: workload.keys });
    const server = await serve(pinned(cores.server, command), port);
    await (usual.http2 ? loadOverHttp2(server.url, 1, usual.bytes) : warmUp(server, origin, workload));
    runs.push({ name: peer.name, workload, server, origin, samples: /** @type {import("./measure.mjs").Sample[]} */ ([]) });
  }
  if (usual.isStale) {
    for (const { origin } of runs) origin.slowDown();
    await sleep(EXPIRY_MS);
  }
  for (let round = 0; round < rounds; round++) {
    (await (usual.http2 ? measureHttp2 : measure)(runs, seconds)).forEach((sample, at) => runs[at].samples.push(sample));
  }
  for (const server of runs.flatMap((run) => [run.server, run.origin])) await server.stop();

  const columns = "CPU a request | range | requests a second | CPU / Staleway's, round by round";
  console.log(`\n| ${usual.title} | ${columns} |\n|${" --- |".repeat(5)}`);
  const costs = runs.map(({ name, samples }) => {
    const times = samples.map((sample) => sample.microseconds);
    return { name, median: median(times), least: Math.min(...times), most: Math.max(...times) };
  });
  costs.forEach((cost, index) => {
    const range = `${cost.least.toFixed(1)} to ${cost.most.toFixed(1)}`;
    const rate = Math.round(median(runs[index].samples.map((sample) => sample.rate)));
    const ratio = ratioByRound(runs[index].samples, runs[0].samples);
    console.log(`| ${cost.name} | ${cost.median.toFixed(1)} µs | ${range} | ${rate} | ${ratio} |`);
  });
  const [best] = costs.slice(runs.length - others.length).sort((a, b) => a.median - b.median);
  if (best) {
    const { samples } = runs[costs.indexOf(best)];
    const compared = runs.filter((run, at) => at < builds.length || run.workload.server === "floor");
    const ratios = compared.map((run) => `${best.name} / ${run.name}: ${ratioByRound(samples, run.samples)}`);
    console.log(`\n${ratios.join("\n")}`);
  }
  return { title: usual.title, costs: costs.filter((cost) => [...peers, packaged].some((peer) => peer?.name === cost.name)) };
}
