// `promtool query`, through the prometheus preset, before a real Prometheus.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { LOOPBACK, freePort, serve } from "../servers.mjs";
import { inFrontOf } from "./sidecar.mjs";

async function startPrometheus(t) {
  const folder = mkdtempSync(join(tmpdir(), "staleway-"));
  writeFileSync(join(folder, "empty.yml"), "");
  const port = await freePort();
  const flags = [`--config.file=${folder}/empty.yml`, `--storage.tsdb.path=${folder}/data`, `--web.listen-address=${LOOPBACK}:${port}`];
  const server = await serve(["prometheus", ...flags], port);
  t.after(() => server.stop().then(() => rmSync(folder, { recursive: true })));
  while (!(await fetch(`${server.url}/-/ready`)).ok) await sleep(50);
  return server.url;
}

test("promtool's queries hit within a step of 15 s", { timeout: 60_000 }, async (t) => {
  const prometheus = await startPrometheus(t);
  const url = await inFrontOf(t, prometheus, ["--preset", "prometheus"]);
  const query = async (...args) => (await promisify(execFile)("promtool", ["query", ...args])).stdout;

  // The result of time() shows for which time Prometheus worked it out.
  const instant = (time) => query("instant", `--time=${time}`, url, "time()");
  assert.match(await instant("1700000011.5"), /^scalar: 1700000011.5 /);
  assert.match(await instant("1700000024"), /^scalar: 1700000011.5 /);
  assert.match(await instant("1700000025"), /^scalar: 1700000025 /);

  const range = (start) => query("range", `--start=${start}`, `--end=${start + 60}`, "--step=30s", url, "time()");
  assert.equal(await range(1700000011), await range(1700000014));

  // With no --time it sends the present, to the nanosecond. Four calls span at most two steps.
  const answers = new Set();
  for (let call = 0; call < 4; call++) answers.add(await query("instant", url, "time()"));
  assert.ok(answers.size <= 2, [...answers].join(""));
});
