// How long `staleway replay` takes to start, and to answer, with few recordings and with many. All are of one path.
import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { freePort, serve } from "../tests/servers.mjs";
import { median } from "./median.mjs";

const STALEWAY = /** @type {string} */ (process.env.STALEWAY);
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 5);
const REQUESTS = 100;

/**
 * @param {number} number
 * @returns {object} a request's body, with a new UUID
 */
function question(number) {
  return { id: randomUUID(), messages: [{ role: "user", content: `Question ${number}` }] };
}

/**
 * @param {() => unknown} action
 * @returns {Promise<number>}
 */
async function milliseconds(action) {
  const began = performance.now();
  await action();
  return performance.now() - began;
}

for (const count of [REQUESTS, 10_000]) {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), "staleway-"));
  fs.writeFileSync(path.join(directory, "staleway-replay.toml"), "upstreams.default.url = 'http://api.invalid'");
  for (let number = 0; number < count; number++) {
    const request = { upstream: "default", method: "POST", url: "/chat", body: { json: question(number) } };
    const responses = [{ status: 200, body: { json: { answer: "x".repeat(1000) } } }];
    const text = JSON.stringify({ staleway_format_version: 1, request, responses }, null, 2);
    fs.writeFileSync(path.join(directory, `${number}.json`), text);
  }

  const starts = [];
  for (let round = 0; round < ROUNDS; round++) {
    starts.push(await milliseconds(() => execFileSync(STALEWAY, ["replay", "--dir", directory, "--", "true"], { stdio: "pipe" })));
  }
  const port = await freePort();
  const proxy = await serve([STALEWAY, "replay", "--dir", directory, "--listen", `${port}`, "--admin", "off"], port);
  const answers = [];
  for (let number = count - REQUESTS; number < count; number++) {
    const options = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(question(number)) };
    answers.push(
      await milliseconds(async () => {
        const response = await fetch(`${proxy.url}/chat`, options);
        const text = await response.text();
        if (!response.ok) throw new Error(text);
      }),
    );
  }
  await proxy.stop();
  fs.rmSync(directory, { recursive: true });
  console.log(`${count} recordings: start and stop ${median(starts).toFixed(0)} ms, a request ${median(answers).toFixed(2)} ms`);
}
