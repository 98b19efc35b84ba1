// Ordinary tests of an API client, for `node --test`. With $NAMING set to `header`, they run at once in a random order.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { beforeEach, describe, it } from "node:test";

const { API_URL, API_TOKEN, NAMING, STALEWAY_ADMIN_URL } = process.env;

const cases = {
  async "creates, then reads"(call) {
    const item = await (await call("/items", { name: "desk" })).json();
    assert.deepEqual(await (await call(`/items/${item.id}`)).json(), item);
  },
  async polls(call) {
    for (const state of ["queued", "running", "done"]) {
      assert.equal((await (await call(`/job?t=${Date.now()}`)).json()).state, state);
    }
  },
  async "gets a 401 with a wrong token"(call) {
    assert.equal((await call("/items")).status, 200);
    assert.equal((await call("/items", undefined, randomUUID())).status, 401);
  },
  async "gets a 500, then a 200"(call) {
    for (const status of [500, 200]) assert.equal((await call("/flaky")).status, status);
  },
  async "sends GraphQL mutations"(call) {
    for (const likes of [1, 2]) {
      assert.deepEqual(await (await call("/graphql", { query: "mutation { like }" })).json(), { data: { likes } });
    }
  },
  async "sends a UUID and the time"(call) {
    const response = await call("/events", { name: "a", id: randomUUID(), at: new Date() });
    assert.deepEqual(await response.json(), { accepted: "a" });
  },
  async "reads a stream"(call) {
    const response = await call("/v1/chat/completions", { messages: [{ content: "Hi" }], stream: true });
    assert.match(await response.text(), /^data: .*"You".*\n\ndata: .*\n\ndata: .*" Hi".*\n\ndata: \[DONE\]\n\n$/);
  },
};

describe("the API", { concurrency: NAMING === "header" }, () => {
  if (NAMING === "admin") {
    beforeEach((t) => fetch(`${STALEWAY_ADMIN_URL}/api/test`, { method: "POST", body: JSON.stringify({ name: t.name }) }));
  }
  const order = Object.keys(cases).map((name) => ({ name, place: NAMING === "header" ? Math.random() : 0 }));
  for (const { name } of order.sort((a, b) => a.place - b.place)) {
    const naming = NAMING === "header" ? { "staleway-test": name } : {};
    const call = (path, body, token = API_TOKEN) =>
      fetch(API_URL + path, {
        method: body ? "POST" : "GET",
        headers: { authorization: `Bearer ${token}`, ...(body && { "content-type": "application/json" }), ...naming },
        body: JSON.stringify(body),
      });
    it(name, () => cases[name](call));
  }
});
