// Records a pytest suite and a `node --test` suite with the real binary, and replays them with the API gone.
import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, before, test } from "node:test";
import { fileURLToPath } from "node:url";
import { TOKEN, startApi } from "./api.mjs";

const STALEWAY = path.resolve(process.env.STALEWAY);
const PYTEST = [process.env.PYTHON, "-m", "pytest", "--quiet"];
const NODE = [process.execPath, "--test", "node-suite.mjs"];
const root = fs.mkdtempSync(path.join(os.tmpdir(), "staleway-"));
const git = (...args) => execFileSync("git", args, { cwd: root, encoding: "utf8" });

function run([program, ...args], variables) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^STALEWAY_|_PROXY$|^NODE_TEST/i.test(name));
  const python = { PYTHONDONTWRITEBYTECODE: "1", PYTEST_DISABLE_PLUGIN_AUTOLOAD: "1" };
  const env = { ...Object.fromEntries(inherited), ...python, STALEWAY, API_TOKEN: "ci", ...variables };
  return new Promise((resolve) => {
    execFile(program, args, { cwd: path.dirname(fileURLToPath(import.meta.url)), env }, (error, out, log) => {
      resolve({ status: error ? (error.code ?? error.signal) : 0, output: out + log });
    });
  });
}

function staleway(args, directory, command, variables) {
  return run([STALEWAY, ...args, "--dir", path.join(root, directory), "--url-env", "API_URL", "--", ...command], variables);
}

function replay(directory, command, variables) {
  return staleway(["replay"], directory, command, variables);
}

function assertAllReplayed({ status, output }) {
  assert.equal(status, 0, output);
  assert.match(output, /staleway: 0 recorded, [1-9]\d* replayed, 0 missed, 0 unused\n$/);
}

const recordings = [
  ["pytest-unnamed", PYTEST, "none"],
  ["pytest", PYTEST, "admin"],
  ["node-unnamed", NODE, "none"],
  ["node", NODE, "admin"],
];
let api;
let changesOfSecondRun;

before(async () => {
  api = await startApi();
  const record = async (...flags) => {
    for (const [directory, command, NAMING] of recordings) {
      api.reset();
      const { status, output } = await staleway(["record", api.url, ...flags], directory, command, { API_TOKEN: TOKEN, NAMING });
      assert.equal(status, 0, output);
    }
  };
  try {
    await record();
    git("init", "--quiet");
    git("add", ".");
    await record("--prune");
    changesOfSecondRun = git("diff") + git("ls-files", "--others");
  } finally {
    api.stop();
  }
});

after(() => fs.rmSync(root, { recursive: true }));

test("the suites pass on replay, with no config, another token and no upstream", async () => {
  const runs = recordings.map(([directory, command, NAMING]) => replay(directory, command, { NAMING }));
  (await Promise.all(runs)).forEach(assertAllReplayed);
});

test("20 shuffled, parallel replays of each suite pass", async () => {
  const pytest = run([process.env.PYTHON, "shuffled.py", "20", path.join(root, "pytest")], { NAMING: "header" });
  for (let count = 0; count < 20; count++) assertAllReplayed(await replay("node", NODE, { NAMING: "header" }));
  const { status, output } = await pytest;
  assert.equal(status, 0, output);
  assert.equal(output.match(/ replayed, 0 missed, 0 unused$/gm).length, 20, output);
});

test("recording an unchanged API again leaves `git diff` empty", () => {
  assert.equal(changesOfSecondRun, "");
});

test("none of 50 planted secrets is in a file or its name", () => {
  assert.equal(api.planted.size, 50);
  const names = git("ls-files").trim().split("\n");
  assert.ok(names.some((name) => name.includes("GET_secrets_secret")), names.join("\n"));
  for (const name of names) {
    const text = fs.readFileSync(path.join(root, name), "utf8");
    const decoded = [...text.matchAll(/"base64": "(.*)"/g)].map(([, base64]) => Buffer.from(base64, "base64"));
    assert.doesNotMatch([name, text, ...decoded].join("\n"), new RegExp(`planted|${TOKEN}`));
  }
});

test("a changed prompt fails with the JSON path that differs", async () => {
  const { status, output } = await replay("pytest", [...PYTEST, "-k", "test_completion"], { NAMING: "admin", PROMPT: "Name a fruit." });
  assert.equal(status, 1);
  assert.match(output, /^missed: .*\/messages\/1\/content: recorded "Name a colour\.", sent "Name a fruit\."/m);
  assert.match(output, /0 replayed, 1 missed/);
});
