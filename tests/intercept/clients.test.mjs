// Real clients through `--intercept -- COMMAND`, with nothing changed but the mock's address.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { PAGES, mockSlack } from "./slack.mjs";

const PYTHON = process.env.PYTHON ?? "python3";
const UNDICI = JSON.stringify(createRequire(import.meta.url).resolve("undici"));

/** Each prints the `Cache-Status` of one call. */
const CLIENTS = {
  curl: (api) => ["sh", "-c", `curl -fsS -o /dev/null -D - ${api}users.info | grep -i ^cache-status`],
  requests: (api) => [PYTHON, "-c", `import requests; print(requests.get("${api}users.info").headers["cache-status"])`],
  slack_sdk: (api) => [
    PYTHON,
    "-c",
    `import slack_sdk; print(slack_sdk.WebClient("xoxb-test", base_url="${api}").users_info(user="U1").headers["cache-status"])`,
  ],
  undici: (api) => [
    process.execPath,
    "--no-warnings",
    "-e",
    `const { fetch, EnvHttpProxyAgent } = require(${UNDICI});
     fetch("${api}users.info", { dispatcher: new EnvHttpProxyAgent() }).then((it) => console.log(it.headers.get("cache-status")))`,
  ],
};

for (const [name, command] of Object.entries(CLIENTS)) {
  test(`${name} gets a miss and then a hit`, { timeout: 60_000 }, async (t) => {
    const slack = await mockSlack(t);
    for (const outcome of [/fwd=(uri-)?miss/, /staleway; hit/]) {
      const run = slack.wrap(command(`${slack.url}/api/`));
      assert.match(await run.line(), outcome);
      assert.equal(await run.exitStatus(), 0);
    }
    assert.deepEqual(slack.calls, ["127.0.0.1 /api/users.info 1"]);
  });
}

test("after a restart an expired list is paged through at once, with one refresh behind it", { timeout: 60_000 }, async (t) => {
  const slack = await mockSlack(t);
  const start = (ttl) => slack.wrap([PYTHON, fileURLToPath(new URL("channel_server.py", import.meta.url)), slack.url], ["--ttl", ttl]);
  const channels = async (server) => {
    server.send(JSON.stringify({ jsonrpc: "2.0", id: 1, method: "channels" }));
    return JSON.parse(await server.line()).result;
  };
  const walk = ["127.0.0.1 /api/auth.test 1", ...[1, 2, 3].map((page) => `localhost /api/conversations.list ${page}`)];

  const first = start("5m");
  assert.deepEqual(await channels(first), Array(PAGES).fill("v1"));
  assert.equal(await first.exitStatus(), 0);
  assert.deepEqual(slack.calls.splice(0), walk);

  // Slack now answers no page until the client has all of them.
  let release;
  slack.gate = new Promise((resolve) => (release = resolve));
  slack.version = 2;
  const second = start("1ms");
  for (let round = 0; round < 2; round++) assert.deepEqual(await channels(second), Array(PAGES).fill("v1"));
  release();
  while (slack.calls.length < walk.length) await sleep(10, undefined, { signal: t.signal });
  assert.equal(await second.exitStatus(), 0);
  assert.deepEqual(slack.calls.splice(0), walk);

  const third = start("5m");
  assert.deepEqual(await channels(third), Array(PAGES).fill("v2"));
  assert.equal(await third.exitStatus(), 0);
  assert.deepEqual(slack.calls, walk.slice(0, 1));
});
