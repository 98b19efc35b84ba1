// A small API with state, logins and errors. Like a real one, it makes up new ids, times and tokens on every run.
import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { buffer } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { LOOPBACK } from "../servers.mjs";

export const TOKEN = "the-developers-own-token";

/** `planted` collects the numbers of the planted secrets that have passed through it. */
export async function startApi() {
  const api = { planted: new Set(), reset: () => (state = newState()) };
  let state = newState();
  const note = (text) => [...text.matchAll(/planted(\d\d)/g)].forEach(([, number]) => api.planted.add(number));
  const server = http.createServer(async (request, response) => {
    const text = (await buffer(request)).toString();
    const url = new URL(request.url, api.url);
    const json = request.headers["content-type"]?.includes("json") ? JSON.parse(text) : undefined;
    const [status, body, headers] = route(state, { method: request.method, url, headers: request.headers, text, json });
    note([request.url, ...request.rawHeaders, text, JSON.stringify([body, headers])].join(" "));
    response.setHeader("x-request-id", randomBytes(8).toString("hex"));
    if (body?.events) {
      response.writeHead(status, { "content-type": "text/event-stream" });
      for (const event of body.events) response.write(`data: ${event}\n\n`);
      response.end();
    } else if (body === undefined || Buffer.isBuffer(body)) {
      response.writeHead(status, headers).end(body);
    } else {
      response.writeHead(status, { "content-type": "application/json", "content-encoding": "gzip", ...headers });
      response.end(gzipSync(JSON.stringify(body)));
    }
  });
  await once(server.listen(0, LOOPBACK), "listening");
  api.url = `http://${LOOPBACK}:${server.address().port}`;
  api.stop = () => server.close().closeAllConnections();
  return api;
}

function newState() {
  return { items: new Map(), polls: 0, flaky: 0, limited: 0, likes: 0, sessions: new Map() };
}

function route(state, request) {
  const { method, url, headers, text, json } = request;
  const [, resource, id] = url.pathname.split("/");
  if (["login", "me", "oauth"].includes(resource)) return logins(state, resource, request);
  if (resource === "secrets") return secrets(id, request);
  if (headers.authorization !== `Bearer ${TOKEN}`) return [401, { error: `bad credentials: ${headers.authorization}` }];
  switch (resource) {
    case "items":
      return items(state, id, request);
    case "job":
      return [200, { state: ["queued", "running", "done"][Math.min(state.polls++, 2)], at: Date.now() }];
    case "flaky":
      return state.flaky++ === 0 ? [500, { error: "try again" }] : [200, { ok: true }];
    case "limited":
      return state.limited++ === 0 ? [429, { error: "slow down" }, { "retry-after": "3600" }] : [200, { ok: true }];
    case "graphql":
      return [200, { data: { likes: json.query.startsWith("mutation") ? ++state.likes : state.likes } }];
    case "events":
      return [202, { accepted: json?.name ?? url.searchParams.get("name") }];
    case "pages": {
      const page = Number(url.searchParams.get("page") ?? 1);
      return [200, [page], page < 3 ? { link: `<${url.origin}/pages?page=${page + 1}>; rel="next"` } : {}];
    }
    case "moved":
      return [302, undefined, { location: `${url.origin}/pages?page=3` }];
    case "upload":
      return [200, { found: text.includes("a,b\n1,2") }];
    case "picture":
      return [200, method === "HEAD" ? undefined : Buffer.from([0x89, 0x50, 0, 0xff]), { "content-length": 4 }];
    case "big-number":
      return [200, Buffer.from('{"n": 123456789012345678901234567890}'), { "content-type": "application/json" }];
    case "v1":
      return completion(json);
    default:
      return [404, { error: "not found" }];
  }
}

function items(state, id, { method, url, json }) {
  if (method === "POST") {
    const item = { id: randomUUID(), created_at: new Date().toISOString(), ...json };
    state.items.set(item.id, item);
    return [201, item, { location: `${url.origin}/items/${item.id}` }];
  }
  if (!id) return [200, [...state.items.values()].filter(({ owner }) => owner === url.searchParams.get("owner"))];
  if (!state.items.has(id)) return [404, { error: `no item ${id}` }];
  if (method === "DELETE") state.items.delete(id);
  return method === "DELETE" ? [204] : [200, Object.assign(state.items.get(id), json)];
}

function logins(state, resource, { headers, text, json }) {
  const session = randomBytes(16).toString("hex");
  if (resource === "login") {
    state.sessions.set(session, json.user);
    return [200, { ok: true }, { "set-cookie": `sid=${session}; Path=/; Expires=${new Date(Date.now() + 60_000).toUTCString()}` }];
  }
  if (resource === "oauth") {
    state.sessions.set(session, new URLSearchParams(text).get("client_id"));
    return [200, { access_token: session, expires_in: 3600 }];
  }
  const user = state.sessions.get((headers.cookie ?? headers.authorization ?? "").slice(-32));
  return user ? [200, { user }] : [401, { error: "log in first" }];
}

function secrets(step, { url, headers, text }) {
  if (step !== "issue") return [400, { error: `cannot use ${url.href} ${JSON.stringify(headers["x-api-key"])}`, echo: text.match(/planted\d\d[\w%+]{4,}/g) }];
  const secret = (number) => `planted${number}${randomBytes(8).toString("hex")}`;
  const body = {
    access_token: secret(41),
    nested: [{ refresh_token: secret(42), deep: { "Client-Secret": secret(43), privateKey: secret(44) } }],
    download: `https://files.example.com/a?X-Amz-Signature=${secret(45)}&v=1`,
    session: secret(46),
  };
  const cookies = [`a=${secret(47)}; HttpOnly`, `b=${secret(48)}`];
  return [200, body, { "set-cookie": cookies, "x-auth-token": secret(49), "content-location": `/x?access_token=${secret(50)}` }];
}

function completion({ messages, stream }) {
  const content = `You said: ${messages.at(-1).content}`;
  const common = { id: "chatcmpl-1", created: Math.floor(Date.now() / 1000), model: "small" };
  if (!stream) {
    return [200, { ...common, object: "chat.completion", choices: [{ index: 0, message: { role: "assistant", content } }] }];
  }
  const chunk = (word) => JSON.stringify({ ...common, object: "chat.completion.chunk", choices: [{ index: 0, delta: { content: word } }] });
  return [200, { events: [...content.split(/(?= )/).map(chunk), "[DONE]"] }];
}
