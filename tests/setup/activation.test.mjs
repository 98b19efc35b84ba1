// Socket activation: the proxy restarts on a socket that systemd's own launcher has opened.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer, get } from "node:http";
import { createInterface } from "node:readline";
import { test } from "node:test";

import { freePort, LOOPBACK } from "../servers.mjs";

// The shell keeps the socket, as systemd does. It starts the proxy for each line of its input, and prints its id.
const SUPERVISOR = `while read -r _; do sh -c 'echo $$; LISTEN_PID=$$ exec "$@"' sh "$@" </dev/null; echo ended; done`;

test("a client that connects between two runs is served by the second", { timeout: 60_000 }, async (t) => {
  const origin = createServer((_, response) => response.end("v1")).listen(0, LOOPBACK);
  await once(origin, "listening");
  t.after(() => origin.close());
  const port = await freePort();
  const proxy = [process.env.STALEWAY, `http://${LOOPBACK}:${origin.address().port}`, "--admin", "off"];
  const supervisor = spawn("systemd-socket-activate", ["--listen", `${LOOPBACK}:${port}`, "sh", "-c", SUPERVISOR, "sh", ...proxy]);
  t.after(() => supervisor.stdin.end());
  const lines = createInterface(supervisor.stdout)[Symbol.asyncIterator]();
  await once(supervisor.stderr, "data");

  for (let run = 0; run < 2; run++) {
    const request = get({ host: LOOPBACK, port, agent: false });
    const [socket] = await once(request, "socket");
    await once(socket, "connect");
    const responded = once(request, "response");
    supervisor.stdin.write("start\n");
    const id = Number((await lines.next()).value);
    const [response] = await responded;
    assert.equal(Buffer.concat(await response.toArray()).toString(), "v1");
    process.kill(id, "SIGTERM");
    assert.equal((await lines.next()).value, "ended");
  }
});
