// Misses and waiting on skewed traffic, beside those of an LRU cache that gets the same requests.
import assert from "node:assert/strict";

import { startOrigin } from "./origin.mjs";
import { BUDGET, getWhole, KIB, startStaleway, together } from "./rig.mjs";

const [KEYS, REQUESTS, BYTES, SKEW] = [8000, 25_000, 60 * KIB, 0.9];
/** All that Staleway gives to entries, with nothing taken for headers or indexes. */
const LRU_ENTRIES = Math.floor((BUDGET * 7) / 8 / BYTES);

/** @type {(key: number) => number} One key in five is slow, whatever its popularity. */
const fetchMillis = (key) => (key % 5 === 3 ? 100 : 5);

/** @returns {number[]} keys drawn from a Zipf distribution, the same ones each time */
function skewedKeys() {
  let [total, seed] = [0, 1];
  const cumulative = Array.from({ length: KEYS }, (_, rank) => (total += (rank + 1) ** -SKEW));
  return Array.from({ length: REQUESTS }, () => {
    seed = (seed * 48_271) % 2_147_483_647;
    const point = (seed / 2_147_483_647) * total;
    return cumulative.findIndex((sum) => sum >= point);
  });
}

/** @type {(keys: number[]) => number[]} */
function lruMisses(keys) {
  const held = new Set();
  return keys.filter((key) => {
    const wasHeld = held.delete(key);
    held.add(key);
    if (held.size > LRU_ENTRIES) held.delete(held.values().next().value);
    return !wasHeld;
  });
}

/** @type {(keys: number[]) => Promise<number[]>} */
async function stalewayMisses(keys) {
  const origin = await startOrigin();
  const staleway = await startStaleway(origin);
  /** @type {number[]} */
  const misses = [];
  let next = 0;
  await together(16, async () => {
    while (next < keys.length) {
      const key = keys[next++];
      const cacheStatus = await getWhole(`${staleway.url}/${key}?bytes=${BYTES}&delay=${fetchMillis(key)}`);
      // A request that joins another's fetch counts too, though the model would call it a hit.
      if (cacheStatus.includes("fwd=")) misses.push(key);
    }
  });
  await staleway.stop();
  await origin.stop();
  return misses;
}

export async function runEviction() {
  const keys = skewedKeys();
  const [lru, ours] = [lruMisses(keys), await stalewayMisses(keys)].map((misses) => ({
    misses: misses.length,
    seconds: misses.reduce((sum, key) => sum + fetchMillis(key), 0) / 1000,
  }));
  const [fewer, less] = [1 - ours.misses / lru.misses, 1 - ours.seconds / lru.seconds];
  console.log(`\n| ${REQUESTS} requests for ${KEYS} keys | misses | seconds of waiting |\n| --- | --- | --- |`);
  console.log(`| LRU of ${LRU_ENTRIES} entries, simulated | ${lru.misses} | ${lru.seconds.toFixed(0)} |`);
  console.log(`| Staleway | ${ours.misses} | ${ours.seconds.toFixed(0)} |`);
  console.log(`| saved | ${(100 * fewer).toFixed(1)}% | ${(100 * less).toFixed(1)}% |`);
  assert(fewer >= 0.05 && less >= 0.15, "the targets are 5% fewer misses and 15% less waiting");
}
