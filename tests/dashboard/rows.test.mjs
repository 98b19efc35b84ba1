// The tables: a row stands for its own request, entry or route, and every row can be reached and read.
import assert from "node:assert/strict";
import { test } from "node:test";
import { text } from "node:stream/consumers";
import { startProxy } from "../observed.mjs";
import { press, see, visit } from "./page.mjs";

const JSON_BODY = { "content-type": "application/json" };

/** Clicks a row, waits until its dialog matches, and gives the dialog's text. */
async function inspect(page, table, index, expected) {
  await page.locator(`#${table} button.url`).nth(index).click();
  await see(page, "#inspected", expected);
  const shown = await page.textContent("#inspected");
  await press(page, "Close");
  return shown;
}

test("a request's row shows what happened to it then", async (t) => {
  const proxy = await startProxy(t);
  const trace = "0af7651916cd43dd8448eb211c80319c";
  await proxy.get("/prices/tea");
  await proxy.get("/prices/tea", { authorization: "Bearer hush", traceparent: `00-${trace}-b7ad6b7169203331-01` });
  await proxy.get("/prices/tea");
  await visit(proxy.admin, async (page) => {
    await inspect(page, "recent", 0, /^A hit.*Its entry now.*without credentials.*admin\.show_bodies/);
    const missed = await inspect(page, "recent", 1, /^A miss because the header authorization differs.*with credentials/);
    assert.match(missed, new RegExp(trace));
    assert.doesNotMatch(missed, /hush/);
    await fetch(`${proxy.admin}/api/purge`, { method: "POST", body: '{"all": true}' });
    await inspect(page, "recent", 0, /^A hit.*no longer stored/);
  });
});

test("an entry's row shows that entry, whatever its key holds", async (t) => {
  const keys = [
    "admin.show_bodies=true",
    "upstreams.default.routes=[{ path = '/graphql', graphql = true }, { path = '/search', methods = ['POST'] }]",
    "upstreams.shop.url={mock}",
    "upstreams.shop.host=shop.test",
  ];
  const proxy = await startProxy(t, keys.flatMap((key) => ["--set", key]));
  const long = `/long/${"x".repeat(3000)}?echo`;
  const cases = [
    ["GET", "/caller?echo", { authorization: "Bearer a" }, undefined, /GET \/caller.*with credentials/],
    ["POST", "/graphql?echo", JSON_BODY, '{"query": "{ a }"}', /POST \/graphql.*POST <b><\/b> 18/s],
    ["GET", "/host?echo", { host: "shop.test" }, undefined, /GET \/host\?echoUpstreamshop/],
    ["GET", long, {}, undefined, /x{3000}\?echo.*content-type: application\/json/s],
    ["GET", "/masked?echo&apikey=hush-hush", {}, undefined, /apikey=\*+Upstream/],
    ["POST", "/search?echo", JSON_BODY, "[1]", /POST \/search.*POST <b><\/b> 3/s],
    ["GET", "/vary?echo&vary=x-kind", { "x-kind": "green" }, undefined, /Varies onx-kind.*GET <b>green<\/b>/s],
  ];
  for (const [method, url, headers, body] of cases) assert.match(await proxy.send(method, url, headers, body), /stored/, url);
  await visit(proxy.admin, async (page) => {
    for (const [index, [, , , , expected]] of cases.entries()) {
      const shown = await inspect(page, "entries", index, expected);
      assert.match(shown, /Statefresh/);
      assert.doesNotMatch(shown, /hush|A miss|Never stored/);
    }
    await inspect(page, "recent", 3, /…Upstream.*Its entry now.*x{3000}/);

    await page.locator("#entries button.url").last().click();
    const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Download the body")]);
    assert.equal(await text(await download.createReadStream()), '{"data":"GET <b>green</b> 0"}');
    assert.equal(await page.locator("#inspected b").count(), 0);
  });
});

test("a miss stays within reach, and requests are paged and searched", async (t) => {
  const proxy = await startProxy(t);
  for (let number = 10; number < 25; number++) await proxy.get(`/orders/${number}?for=tea`);
  for (let number = 0; number < 150; number++) await proxy.get("/orders/24?for=tea");
  await visit(proxy.admin, async (page) => {
    await see(page, "#recent tr:first-child", "fresh");
    await page.selectOption("#recent-filter", "Not hits");
    await see(page, "#recent tr:first-child", "miss");
    await page.click("#recent-next");
    await see(page, "#recent-page", "Page 2");
    const urls = await page.locator("#recent button.url").allTextContents();
    assert.deepEqual(urls, [14, 13, 12, 11, 10].map((number) => `/orders/${number}?for=tea`));
    await page.selectOption("#recent-filter", "All");
    await page.fill("#recent-text", "17?FOR");
    await see(page, "#recent tr:only-child", "/orders/17");
  });
});

test("the reason and the status can be read beside a long URL, on a phone too", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get(`/${"long".repeat(100)}?cache-control=no-store`);
  await proxy.get(`/${"long".repeat(100)}`);
  for (const width of [1400, 360]) {
    const use = async (page) => {
      await see(page, "#recent .reason", "no-store");
      const isWhole = (tag) =>
        tag.scrollWidth <= tag.clientWidth && tag.getBoundingClientRect().right <= tag.parentElement.getBoundingClientRect().right;
      assert.ok(await page.locator("#recent .reason").evaluate(isWhole), `at ${width}`);
      for (const table of ["#recent", "#entries"]) await see(page, `${table} .status`, "200");
      assert.equal(await page.evaluate("document.documentElement.scrollWidth"), width);
    };
    await visit(proxy.admin, use, { viewport: { width, height: 800 } });
  }
});

test("a route suggests a ttl, with the config to copy", async (t) => {
  const proxy = await startProxy(t);
  for (let round = 0; round < 4; round++) {
    await fetch(`${proxy.admin}/api/purge`, { method: "POST", body: '{"all": true}' });
    for (const url of ["/users/1", "/users/1", "/prices/7?count"]) await proxy.get(url);
  }
  await proxy.get("/once");
  const use = async (page) => {
    await see(page, "#routes tr", /^\/users\/\{id\}850%0 of 3ttl \d+s$/);
    await see(page, "#routes tr", /^\/once10%––$/);
    await page.fill("#routes-text", "prices");
    await see(page, "#routes tr:only-child", "3 of 3");
    await press(page, "ttl 1s");
    await press(page, "Copy");
    await see(page, "#route-copied", "Copied");
    const copied = await page.evaluate("navigator.clipboard.readText()");
    assert.equal(copied, '[[upstreams.default.routes]]\npath = "/prices/{id}"\nttl = "1s"\n');
  };
  await visit(proxy.admin, use, { permissions: ["clipboard-read", "clipboard-write"] });
});
