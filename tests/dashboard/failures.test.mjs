// What the dashboard says when the upstream, the disk, Redis or the proxy itself fails.
import assert from "node:assert/strict";
import { mkdtemp, rename, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { startProxy } from "../observed.mjs";
import { LOOPBACK, freePort, serve } from "../servers.mjs";
import { confirmPurge, polled, press, see, visit } from "./page.mjs";

const stats = async (proxy) => (await fetch(`${proxy.admin}/api/stats`)).json();

/** Asks until it holds. The test's own timeout ends a wait in vain. */
async function until(t, holds) {
  while (!(await holds())) t.signal.throwIfAborted();
}

test("hidden failures are counted, and refused connections are no quick calls", { timeout: 60_000 }, async (t) => {
  const proxy = await startProxy(t);
  await proxy.get("/a?delay=263");
  const took = Math.round((await stats(proxy)).latency.upstream.seconds * 1000);
  await fetch(`${proxy.admin}/api/purge`, { method: "POST", body: '{"all": true, "soft": true}' });
  proxy.stopMock();
  await proxy.get("/a?delay=263");
  await until(t, async () => (await stats(proxy)).refresh.failed > 0);
  for (let count = 0; count < 20; count++) await proxy.get("/a?delay=263");
  for (let count = 0; count < 2; count++) await proxy.get("/b");
  await visit(proxy.admin, async (page) => {
    await see(page, "#summary .card", /^Failures hidden20by/);
    const [, amount, unit] = /upstream: ([\d.]+) (ms|s)/.exec(await page.textContent("#summary"));
    assert.ok(took >= 263 && Math.abs(amount * (unit === "s" ? 1000 : 1) - took) <= took * 0.05, `${amount} ${unit} for ${took} ms`);
  });
});

test("a restart between two polls is announced", async (t) => {
  const proxy = await startProxy(t);
  await visit(proxy.admin, async (page) => {
    await see(page, "#link", "Live");
    assert.equal(await page.textContent("#notices"), "");
    // The next poll is answered only once the restart is over, so that none fails.
    let restarted;
    await page.route("**/api/stats", async (route) => {
      await (restarted ??= proxy.stop().then(proxy.start));
      await route.continue();
    });
    await see(page, "#notices", "The proxy restarted at");
    await press(page, "Dismiss");
    await polled(page);
    assert.equal(await page.textContent("#notices"), "");
    await page.unrouteAll({ behavior: "wait" });
  });
});

test("a row's purge names its upstream and the later pages, and spares another host", async (t) => {
  const keys = ["upstreams.shop.url={mock}", "upstreams.shop.host=shop.test", "pages.param=page"];
  const proxy = await startProxy(t, keys.flatMap((key) => ["--set", key]));
  for (const url of ["/list", "/list?page=2"]) {
    for (const host of ["shop.test", "other.test"]) await proxy.get(url, { host });
  }
  await visit(proxy.admin, async (page) => {
    await page.locator("#entries tr", { hasText: "/listshop" }).getByText("Purge").click();
    await see(page, "#purge-scope", /\/list at the upstream shop.*later pages go too/);
    await confirmPurge(page, "Hard", "Removed 2 entries.");
    assert.match(await proxy.get("/list", { host: "other.test" }), /hit/);
  });
});

test("a purge reaches the whole fleet, and warns once Redis is gone", { timeout: 90_000 }, async (t) => {
  const port = await freePort();
  let redis = await serve(["redis-server", "--bind", LOOPBACK, "--port", `${port}`, "--save", ""], port);
  t.after(() => redis?.stop());
  const flags = ["--redis", `redis://${LOOPBACK}:${port}`];
  const [proxy, peer] = [await startProxy(t, flags), await startProxy(t, flags)];
  for (const instance of [proxy, peer]) await until(t, async () => (await stats(instance)).tiers[0].healthy);
  for (const url of ["/a", "/b"]) await proxy.get(url);
  await peer.get("/a");
  await visit(proxy.admin, async (page) => {
    await press(page, "Purge /a");
    await confirmPurge(page, "Hard", "Removed");
    await until(t, async () => (await stats(peer)).entries.total === 0);

    await redis.stop();
    redis = null;
    await press(page, "Purge /b");
    await confirmPurge(page, "Hard", /Removed 1 entry\. Warning: .*Redis/, "#notices");
  });
});

test("a purge warns when the disk fails", async (t) => {
  const directory = await mkdtemp(`${tmpdir()}/staleway-`);
  const proxy = await startProxy(t, ["--disk", `${directory}/cache`]);
  t.after(() => rm(directory, { recursive: true, force: true }));
  await proxy.get("/a");
  await visit(proxy.admin, async (page) => {
    await see(page, "#tiers", "healthy");
    await until(t, async () => (await stats(proxy)).tiers[0].figures.find(({ name }) => name === "entries").value === 1);
    await rename(`${directory}/cache`, `${directory}/gone`);
    await writeFile(`${directory}/cache`, "");
    await press(page, "Purge /a");
    await confirmPurge(page, "Hard", /Removed 1 entry\. Warning: .*disk/, "#notices");
  });
});

test("a purge that hangs says so, and its result still comes", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get("/a");
  await visit(proxy.admin, async (page) => {
    const held = new Promise((resolve) => page.route("**/api/purge", resolve));
    await press(page, "Purge /a");
    await confirmPurge(page, "Hard", "Purging", "#purge-progress");
    await see(page, "#purge-progress", "has not been answered yet");
    await press(page, "Cancel");
    await (await held).continue();
    await see(page, "#toast", "Removed 1 entry.");
  });
});

test("each URL of an upstream shows whether it is up", async (t) => {
  const keys = [`upstreams.shop.url=http://${LOOPBACK}:${await freePort()}`, "upstreams.shop.mount=/shop", "upstreams.shop.fallbacks={mock}"];
  const proxy = await startProxy(t, keys.flatMap((key) => ["--set", key]));
  for (const path of ["/shop/a", "/shop/b", "/shop/c"]) await proxy.get(path);
  await visit(proxy.admin, async (page) => {
    await see(page, "#upstreams .endpoint", /^downhttp:.*refused/);
    await see(page, "#upstreams .endpoint", /^uphttp:.*\(fallback\)$/);
  });
});
