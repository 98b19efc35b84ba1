// An origin whose bodies can be checked byte for byte without being held, and whose faults can be switched.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { Readable, pipeline } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";

import { LOOPBACK } from "../../tests/servers.mjs";

/** Every body repeats it. Its length is prime, so a lost or doubled buffer shows. */
const BLOCK = randomBytes(65_521);

/**
 * @param {number} length
 * @returns {Generator<Buffer>}
 */
export function* pattern(length) {
  for (let left = length; left > 0; left -= BLOCK.length) yield BLOCK.subarray(0, left);
}

/**
 * @param {AsyncIterable<Buffer>} body
 * @param {(bytes: number) => Promise<unknown> | undefined} [pace] called after each piece
 * @returns {Promise<number>} its length. It throws on a cut, or on a byte that is not the pattern's.
 */
export async function check(body, pace) {
  let length = 0;
  for await (const piece of body) {
    for (let rest = piece; rest.length > 0; ) {
      const wanted = BLOCK.subarray(length % BLOCK.length).subarray(0, rest.length);
      if (!wanted.equals(rest.subarray(0, wanted.length))) throw new Error(`wrong bytes after ${length}`);
      [length, rest] = [length + wanted.length, rest.subarray(wanted.length)];
    }
    await pace?.(piece.length);
  }
  return length;
}

/**
 * @typedef {"none" | "503" | "reset" | "cut"} Fault
 * @typedef {object} Origin
 * @property {string} url
 * @property {number} calls
 * @property {Fault} fault
 * @property {Promise<unknown> | undefined} gate holds every response until it resolves
 * @property {() => Promise<void>} start
 * @property {() => Promise<void>} stop
 */

/**
 * A GET's query gives `bytes`, and may give `cc` (Cache-Control), `chunked`, `gzip`, `fault` and `delay`
 * (milliseconds). Any other request has its body checked, and is told the length in `x-received`.
 * @returns {Promise<Origin>}
 */
export async function startOrigin() {
  const server = http.createServer({ keepAliveTimeout: 120_000, requestTimeout: 0 }, async (request, response) => {
    origin.calls += 1;
    await origin.gate;
    if (request.method !== "GET") {
      return response.setHeader("x-received", await check(request).catch(() => -1)).end();
    }
    const query = new URL(request.url ?? "", origin.url).searchParams;
    const [bytes, fault] = [Number(query.get("bytes")), query.get("fault") ?? origin.fault];
    if (query.has("delay")) await sleep(Number(query.get("delay")));
    if (fault === "503") return response.writeHead(503).end("unavailable");
    if (fault === "reset") return request.socket.resetAndDestroy();
    response.setHeader("cache-control", query.get("cc") ?? "max-age=3600");
    if (query.has("gzip")) {
      return response.setHeader("content-encoding", "gzip").end(gzipSync(Buffer.concat([...pattern(bytes)])));
    }
    if (!query.has("chunked")) response.setHeader("content-length", bytes);
    if (fault === "cut") return response.write(BLOCK.subarray(0, bytes / 2), () => request.socket.destroy());
    pipeline(Readable.from(pattern(bytes)), response, () => {});
  });
  let port = 0;
  /** @type {Origin} */
  const origin = {
    url: "",
    calls: 0,
    fault: "none",
    gate: undefined,
    async start() {
      await once(server.listen({ port, host: LOOPBACK, backlog: 8192 }), "listening");
      port = /** @type {import("node:net").AddressInfo} */ (server.address()).port;
      origin.url = `http://${LOOPBACK}:${port}`;
    },
    async stop() {
      server.close().closeAllConnections();
      await once(server, "close");
    },
  };
  await origin.start();
  return origin;
}
