// The API that the proxy stands in front of while it is profiled. A path's first segment says how it answers.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { join } from "node:path";
import { brotliCompressSync, gzipSync } from "node:zlib";

import { LOOPBACK } from "../../tests/servers.mjs";

/** @typedef {{ status?: number, headers?: Record<string, string>, body?: Buffer, isChunked?: boolean }} Answer */

/** @type {(id: number) => object} */
const user = (id) => ({ id, login: `user-${id}`, url: `https://api.test/users/${id}`, score: id / 7, active: id % 3 > 0 });
/** @type {(length: number) => Buffer} */
const users = (length) => Buffer.from(JSON.stringify(Array.from({ length }, (_, id) => user(id))));

const ONE_USER = Buffer.from(JSON.stringify(user(1)));
const SMALL_BODIES = [3, 8, 20, 50].map(users);
const LARGE_BODY = users(2000);
const [GZIP_BODY, BROTLI_BODY] = [gzipSync(users(200)), brotliCompressSync(users(200))];
const FRESH = { "cache-control": "max-age=600" };
const TAG = '"v1"';

/** @type {Record<string, Answer>} */
const READS = {
  fresh: { headers: { ...FRESH, etag: TAG, "last-modified": "Tue, 01 Sep 2026 08:00:00 GMT" } },
  stale: { headers: { "cache-control": "max-age=1, stale-while-revalidate=600, stale-if-error=600" } },
  validated: { headers: { "cache-control": "no-cache", etag: TAG } },
  unstored: { headers: { "cache-control": "no-store" } },
  unstated: {},
  chunked: { isChunked: true },
  account: {
    headers: {
      "cache-control": "private, max-age=600",
      vary: "Accept, Authorization",
      link: '</account/2>; rel="next"',
      "cache-tag": "accounts",
      "x-ratelimit-limit": "5000",
      "x-ratelimit-remaining": "4000",
      "x-ratelimit-reset": "3000",
      "x-content-type-options": "nosniff",
      "x-request-id": "5d41402a",
    },
  },
  large: { headers: FRESH, body: LARGE_BODY },
  lists: { headers: FRESH, body: LARGE_BODY },
  gzip: { headers: { ...FRESH, "content-encoding": "gzip" }, body: GZIP_BODY },
  brotli: { headers: { ...FRESH, "content-encoding": "br" }, body: BROTLI_BODY },
  graphql: { body: Buffer.from(JSON.stringify({ data: { user: user(1) } })) },
  failing: { status: 503 },
};

/**
 * @param {http.IncomingMessage} request
 * @param {http.ServerResponse} response
 */
function answer(request, response) {
  const path = request.url ?? "";
  /** @type {Answer} */
  const chosen = request.method === "PUT" ? { body: ONE_USER } : READS[path.split("/")[1]];
  const { status = 200, headers = {}, body = SMALL_BODIES[path.charCodeAt(path.length - 1) % SMALL_BODIES.length] } = chosen;
  request.resume().on("end", () => {
    if (request.headers["if-none-match"] === TAG) return void response.writeHead(304, headers).end();
    const length = chosen.isChunked ? {} : { "content-length": body.length };
    response.writeHead(status, { server: "api", "content-type": "application/json", ...length, ...headers }).end(body);
  });
}

/**
 * @param {string} directory takes the certificate and its key
 * @returns {Promise<{ url: string, tlsUrl: string, certificate: string, key: string }>} `tlsUrl` speaks HTTP/1.1 and HTTP/2
 */
export async function startApi(directory) {
  const [certificate, key] = [join(directory, "cert.pem"), join(directory, "key.pem")];
  // The default config would make it a CA's certificate, which rustls refuses from a server.
  const config = join(directory, "openssl.cnf");
  writeFileSync(config, `[req]\ndistinguished_name = req\nx509_extensions = own\n[own]\nsubjectAltName = IP:${LOOPBACK}\n`);
  const names = ["-config", config, "-subj", "/CN=api"];
  execFileSync("openssl", ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, ...names], { stdio: "ignore" });
  const tls = { cert: readFileSync(certificate), key: readFileSync(key), allowHTTP1: true };
  const ports = [];
  for (const server of [http.createServer(answer), http2.createSecureServer(tls, answer)]) {
    await once(server.listen(0, LOOPBACK), "listening");
    ports.push(server.address().port);
  }
  return { url: `http://${LOOPBACK}:${ports[0]}`, tlsUrl: `https://${LOOPBACK}:${ports[1]}`, certificate, key };
}
