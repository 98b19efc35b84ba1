// Child processes that serve on loopback, for the conformance run and the benchmarks.
import { spawn } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

export const LOOPBACK = "127.0.0.1";

/** @typedef {{ pid: number, url: string, stop: () => Promise<number | null> }} Server `stop` gives the exit status */

/** @type {Set<import("node:child_process").ChildProcess>} */
const running = new Set();
process.on("exit", () => running.forEach((child) => child.kill()));
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

/** @type {Set<number>} The kernel may offer one of these again before its server has bound it. */
const portsGiven = new Set();

/** @returns {Promise<number>} a port that nothing listens on, and that no earlier call has returned */
export async function freePort() {
  const server = net.createServer().listen(0, LOOPBACK);
  await once(server, "listening");
  const { port } = /** @type {net.AddressInfo} */ (server.address());
  await once(server.close(), "close");
  if (portsGiven.has(port)) return freePort();
  portsGiven.add(port);
  return port;
}

/**
 * Runs a command until `stop` or this process's exit, and waits until it listens on the port. It sees none of
 * the caller's Staleway or proxy settings.
 * @param {string[]} command
 * @param {number} port
 * @returns {Promise<Server>}
 */
export async function serve([program, ...args], port) {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^STALEWAY_|_PROXY$/i.test(name)));
  const child = spawn(program, args, { env, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (text) => (log = (log + text).slice(-4000)));
  await once(child, "spawn");
  running.add(child);
  const closed = once(child, "close").then(() => running.delete(child));

  const deadline = Date.now() + 20_000;
  while (!(await accepts(port))) {
    if (!running.has(child) || Date.now() > deadline) {
      throw new Error(`${program} ${args.join(" ")} did not listen on port ${port}\n${log}`);
    }
    await sleep(20);
  }
  return {
    pid: /** @type {number} */ (child.pid),
    url: `http://${LOOPBACK}:${port}`,
    async stop() {
      if (!running.has(child)) throw new Error(`${program} ${args.join(" ")} ended by itself\n${log}`);
      child.kill();
      await closed;
      return child.exitCode;
    },
  };
}

/**
 * @param {number} port
 * @returns {Promise<boolean>}
 */
async function accepts(port) {
  const socket = net.connect(port, LOOPBACK);
  const connected = await once(socket, "connect").then(() => true, () => false);
  socket.destroy();
  return connected;
}
