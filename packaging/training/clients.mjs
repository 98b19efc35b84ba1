// Sends a mix of requests over HTTP/1.1 and HTTP/2, and fails on any answer that the mix does not expect.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";

const CLIENTS = 32;
/** One client in this many speaks HTTP/2. */
const HTTP2_EVERY = 4;

/**
 * @typedef {object} Kind
 * @property {number} count how many such requests are sent
 * @property {string} path each request puts the number of a key in place of `{key}`, here and in `body` and `headers`
 * @property {number} [keys] how many different requests there are; by default each is new
 * @property {string} [method]
 * @property {Record<string, string>} [headers]
 * @property {string} [body]
 * @property {number} [status] the one that is expected
 *
 * @typedef {{ path: string, method: string, headers: Record<string, string>, body?: string, status: number }} Call
 */

/**
 * @param {Kind[]} kinds
 * @returns {Call[]} with each kind spread evenly through it
 */
function interleave(kinds) {
  const calls = kinds.flatMap(({ count, path, keys = count, method = "GET", headers = {}, body, status = 200 }) =>
    Array.from({ length: count }, (_, turn) => {
      /** @type {(text: string) => string} */
      const keyed = (text) => text.replace("{key}", String(turn % keys));
      const own = Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, keyed(value)]));
      return { due: turn / count, path: keyed(path), method, headers: own, body: body && keyed(body), status };
    }),
  );
  return calls.sort((a, b) => a.due - b.due);
}

/**
 * @param {string} url
 * @param {http.Agent} agent
 * @param {Call} call
 * @returns {Promise<number>} the status
 */
async function overHttp1(url, agent, { path, method, headers, body }) {
  const request = (url.startsWith("https") ? https : http).request(url + path, { agent, method, headers });
  const [response] = await once(request.end(body), "response");
  await once(response.resume(), "end");
  return response.statusCode;
}

/**
 * @param {http2.ClientHttp2Session} session
 * @param {Call} call
 * @returns {Promise<number>} the status
 */
async function overHttp2(session, { path, method, headers, body }) {
  const stream = session.request({ ":path": path, ":method": method, ...headers });
  const ended = once(stream.resume(), "end");
  const [[head]] = await Promise.all([once(stream.end(body), "response"), ended]);
  return head[":status"];
}

/**
 * @param {string} url the proxy's
 * @param {Kind[]} kinds
 * @param {Buffer} ca signs the proxy's certificate, if it has one
 */
export async function send(url, kinds, ca) {
  const agent = new (url.startsWith("https") ? https : http).Agent({ keepAlive: true, ca });
  const session = http2.connect(url, { ca });
  // All clients draw on this one iterator.
  const calls = interleave(kinds).values();
  /** @type {(isHttp2: boolean) => Promise<void>} */
  async function client(isHttp2) {
    for (const call of calls) {
      const status = await (isHttp2 ? overHttp2(session, call) : overHttp1(url, agent, call));
      assert.equal(status, call.status, `${call.method} ${call.path} got a ${status}`);
    }
  }
  await Promise.all(Array.from({ length: CLIENTS }, (_, number) => client(number % HTTP2_EVERY === 0)));
  agent.destroy();
  session.close();
}
