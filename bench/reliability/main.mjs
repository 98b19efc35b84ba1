// Runs the scenarios that hold Staleway to its promises under load. Each asserts its bounds.
import { runEviction } from "./eviction.mjs";
import { runLoad } from "./load.mjs";
import { runMemory } from "./memory.mjs";
import { runSoak } from "./soak.mjs";

/** @type {Record<string, () => Promise<void>>} */
const scenarios = { memory: runMemory, load: runLoad, soak: runSoak, eviction: runEviction };
const names = process.argv.slice(2);
const unknown = names.find((name) => !Object.hasOwn(scenarios, name));
if (unknown) {
  console.error(`error: '${unknown}' cannot be run with these: ${Object.keys(scenarios).join(", ")}`);
  process.exit(2);
}
for (const name of names) await scenarios[name]();
