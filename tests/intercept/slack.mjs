// A mock of Slack over HTTPS, at slack.com's place and at a workspace's own host, and the real binary in front of it.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import https from "node:https";
import os from "node:os";
import path from "node:path";
import readline from "node:readline";
import { text } from "node:stream/consumers";

export const PAGES = 3;

/**
 * Everything stops with the test. `calls` lists what reached the mock, and a list's page waits for `gate`.
 * @param {import("node:test").TestContext} test
 */
export async function mockSlack(test) {
  const directory = fs.mkdtempSync(path.join(os.tmpdir(), "staleway-intercept-"));
  test.after(() => fs.rmSync(directory, { recursive: true }));
  const [cert, key] = ["cert.pem", "key.pem"].map((name) => path.join(directory, name));
  const request = "req -x509 -nodes -newkey rsa:2048 -subj /CN=mock -addext subjectAltName=DNS:localhost,IP:127.0.0.1";
  execFileSync("openssl", [...request.split(" "), "-out", cert, "-keyout", key], { stdio: "ignore" });

  const slack = { calls: /** @type {string[]} */ ([]), version: 1, gate: Promise.resolve(), url: "", workspace: "" };
  /** @param {string} host */
  const listen = async (host) => {
    const server = https.createServer({ cert: fs.readFileSync(cert), key: fs.readFileSync(key) }, async (call, response) => {
      const url = new URL(call.url, `https://${call.headers.host}`);
      const cursor = new URLSearchParams(await text(call)).get("cursor") ?? url.searchParams.get("cursor");
      const page = Number(cursor || 1);
      slack.calls.push(`${url.hostname} ${url.pathname} ${page}`);
      let body = { url: `${slack.workspace}/` };
      if (url.pathname === "/api/conversations.list") {
        await slack.gate;
        const next = page < PAGES ? `${page + 1}` : "";
        body = { channels: [{ id: `C${page}`, name: `v${slack.version}` }], response_metadata: { next_cursor: next } };
      }
      response.writeHead(200, { "content-type": "application/json", "cache-control": "no-store" });
      response.end(JSON.stringify({ ok: true, ...body }));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    test.after(() => server.close().closeAllConnections());
    return `https://${host}:${server.address().port}`;
  };
  slack.url = await listen("127.0.0.1");
  slack.workspace = await listen("localhost");

  /**
   * Wraps a command. Only the proxy trusts the mock's certificate, so a client that went around it would fail.
   * @param {string[]} command
   * @param {string[]} flags
   */
  const wrap = (command, flags = []) => {
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^STALEWAY_|_PROXY$/i.test(name)));
    const mock = [slack.url, "--set", `ca_file=${cert}`, "--set", `intercept_hosts=${new URL(slack.workspace).host}`];
    const usual = ["--preset", "slack", "--disk", path.join(directory, "cache"), "--intercept"];
    const child = spawn(process.env.STALEWAY, [...mock, ...usual, ...flags, "--", ...command], {
      env,
      stdio: ["pipe", "pipe", "inherit"],
    });
    test.after(() => child.kill());
    const closed = once(child, "close");
    const lines = readline.createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    return {
      send: (/** @type {string} */ line) => child.stdin.write(`${line}\n`),
      line: async () => (await lines.next()).value,
      async exitStatus() {
        child.stdin.end();
        return (await closed)[0];
      },
    };
  };
  return Object.assign(slack, { wrap });
}
