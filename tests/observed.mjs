// The real binary with its admin listener, in front of a mock, for the tests of the dashboard and the metrics.
import { once } from "node:events";
import http from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { LOOPBACK, freePort, serve } from "./servers.mjs";

/**
 * A query's `tag`, `cache-control`, `vary`, `status` and `delay` shape the response. With `echo` its body
 * describes the request, and with `count` it is new each time.
 */
async function respond(request, response, number) {
  const query = new URL(request.url, "http://mock").searchParams;
  const sent = await text(request);
  await sleep(Number(query.get("delay")));
  response.writeHead(Number(query.get("status") ?? 200), {
    "content-type": "application/json",
    ...(query.has("tag") && { "cache-tag": query.get("tag") }),
    ...(query.has("cache-control") && { "cache-control": query.get("cache-control") }),
    ...(query.has("vary") && { vary: query.get("vary") }),
  });
  const echo = { data: `${request.method} <b>${request.headers["x-kind"] ?? ""}</b> ${sent.length}` };
  response.end(JSON.stringify(query.has("echo") ? echo : { data: query.has("count") ? number : "hello" }));
}

/** Both stop with the test. In a flag, `{mock}` stands for the mock's URL. */
export async function startProxy(test, flags = []) {
  let calls = 0;
  const mock = http.createServer((request, response) => respond(request, response, ++calls));
  await once(mock.listen(0, LOOPBACK), "listening");
  const stopMock = () => mock.close().closeAllConnections();
  test.after(stopMock);

  const [port, adminPort] = [await freePort(), await freePort()];
  const upstream = `http://${LOOPBACK}:${mock.address().port}`;
  const command = [process.env.STALEWAY, upstream, "--listen", `${port}`, "--admin", `${adminPort}`, "--ttl", "1h", "--swr", "1h"];
  let server = null;
  const proxy = {
    admin: `http://${LOOPBACK}:${adminPort}`,
    stopMock,
    start: async () => (server = await serve([...command, ...flags.map((flag) => flag.replace("{mock}", upstream))], adminPort)),
    stop: () => server?.stop().finally(() => (server = null)),
    /** Sends the path as it is, which `fetch` would not, and gives the Cache-Status. */
    get: (path, headers = {}) => proxy.send("GET", path, headers),
    async send(method, path, headers = {}, body = undefined) {
      const request = http.request({ host: LOOPBACK, port, method, path, headers, agent: false }).end(body);
      const [response] = await once(request, "response");
      await once(response.resume(), "end");
      return response.headers["cache-status"];
    },
  };
  await proxy.start();
  test.after(proxy.stop);
  return proxy;
}
