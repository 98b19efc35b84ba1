// The real binary, with a preset, in front of a mock.
import { once } from "node:events";
import http from "node:http";
import { text } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { LOOPBACK, freePort, serve } from "../servers.mjs";

/** Both stop with the test. `calls` lists what reached the mock. */
export async function sidecar(test, flags, handle) {
  const calls = [];
  const mock = http.createServer(async (request, response) => {
    calls.push(`${request.method} ${request.url}`);
    const body = await text(request);
    const url = new URL(request.url, `http://${request.headers.host}`);
    await handle({ method: request.method, url, headers: request.headers, body: body && JSON.parse(body) }, response);
  });
  await once(mock.listen(0, LOOPBACK), "listening");
  test.after(() => mock.close().closeAllConnections());

  const url = await inFrontOf(test, `http://${LOOPBACK}:${mock.address().port}`, flags);
  return { url, calls };
}

/** The URL of a proxy for `upstream` that stops with the test. */
export async function inFrontOf(test, upstream, flags) {
  const port = await freePort();
  const proxy = await serve([process.env.STALEWAY, upstream, "--listen", `${port}`, "--admin", "off", ...flags], port);
  test.after(proxy.stop);
  return proxy.url;
}

/** Compressed, as both APIs answer these clients. */
export function sendJson(response, status, value, headers = {}) {
  response.writeHead(status, { "content-type": "application/json", "content-encoding": "gzip", ...headers });
  response.end(gzipSync(JSON.stringify(value)));
}
