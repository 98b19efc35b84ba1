// The dashboard in Chromium, against the real binary.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { startProxy } from "../observed.mjs";
import { confirmPurge, focused, polled, press, see, visit } from "./page.mjs";

test("the plots, the figures and the lists follow the traffic", async (t) => {
  const proxy = await startProxy(t);
  await visit(proxy.admin, async (page) => {
    await see(page, "#outcomes", "No requests seen");
    const bars = page.locator("#outcomes .bar[data-tone=fresh]");
    assert.equal(await bars.getAttribute("d"), "");
    for (let count = 0; count < 4; count++) await proxy.get("/a");
    await see(page, "#summary", "75%of 4 requests");
    for (const mark of ["#outcomes .bar", "#latency .dots"]) {
      for (const tone of ["fresh", "miss"]) await page.locator(`${mark}[data-tone=${tone}][d^=M]`).waitFor({ state: "attached" });
    }
    const drawn = await bars.getAttribute("d");
    await polled(page);
    assert.ok(parseFloat((await bars.getAttribute("d")).slice(1)) < parseFloat(drawn.slice(1)), "the bar moves left");
    await see(page, "#recent tr:nth-child(4)", "miss");
    assert.deepEqual(await page.locator("#recent .badge").allTextContents(), ["fresh", "fresh", "fresh", "miss"]);
    await page.selectOption("#recent-filter", "Not hits");
    await see(page, "#recent tr:first-child", "miss");
    assert.deepEqual(await page.locator("#recent .badge").allTextContents(), ["miss"]);

    await see(page, "#upstreams", "healthy");
    await proxy.get("/b?status=503");
    await see(page, "#upstreams", /last call failed.*Last failure.*503/);
    await proxy.get("/a", { "x-visit": "secret-value" });
    await see(page, "#reasons li", /another-caller.*x-visit.*ignore_headers/);
    await proxy.get("/c?cache-control=no-store");
    await see(page, "#reasons h3", "no-store");
    assert.doesNotMatch(await page.content(), /secret-value/);
  });
});

test("entries are paged, searched and purged", async (t) => {
  const proxy = await startProxy(t);
  for (let number = 10; number < 22; number++) await proxy.get(`/items/${number}`);
  for (const path of ["/users/1?tag=people", "/users/2?tag=people", "/zoo"]) await proxy.get(path);
  await visit(proxy.admin, async (page) => {
    const urls = () => page.locator("#entries button.url").allTextContents();
    await see(page, "#entries", "/items/19");
    await page.click("#entries-next");
    await see(page, "#entries-page", "Page 2");
    assert.deepEqual(await urls(), ["/items/20", "/items/21", "/users/1?tag=people", "/users/2?tag=people", "/zoo"]);
    await page.click("#entries-previous");

    await press(page, "Purge /items/10");
    await press(page, "Cancel");
    assert.match(await proxy.get("/items/10"), /hit/);
    await press(page, "Purge /items/10");
    await confirmPurge(page, "Hard", "Removed 1 entry.");
    assert.match(await proxy.get("/items/10"), /fwd=uri-miss/);

    await page.fill("#search-text", "SERS/");
    await see(page, "#entries tr:first-child", "/users/1");
    assert.equal((await urls()).length, 2);
    assert.equal(await page.isVisible("#purge-found"), false);
    await page.locator("#entries .tag").first().click();
    await press(page, "Purge these");
    await see(page, "#purge-scope", "the tag people");
    await confirmPurge(page, "Soft", "Marked 2 entries stale.");
    await see(page, "#entries .badge", "stale");
    assert.match(await proxy.get("/users/1?tag=people"), /stale-while-revalidate/);
    await see(page, "#pool", "Done1");

    await page.selectOption("#search-by", "Prefix");
    await page.fill("#search-text", "/items/");
    await press(page, "Purge these");
    await confirmPurge(page, "Hard", "Removed 12 entries.");
    await see(page, "#entries", "No entry matches.");
    await page.locator("#upstreams button").click();
    await confirmPurge(page, "Soft", "Marked 3 entries stale.");
    await page.fill("#search-text", "");
    await press(page, "Purge all");
    await confirmPurge(page, "Hard", "Removed 3 entries.");
    await see(page, "#entries", "Nothing is stored.");
  });
});

test("markup in a URL or a tag stays text", async (t) => {
  const proxy = await startProxy(t);
  const tag = "<img src=x onerror=alert(1)>";
  // HTTP lets < and > into a path only when encoded, but an entity and quotes pass as they are.
  const url = `/"'&lt;b&gt;?tag=${encodeURIComponent(tag)}`;
  await proxy.get(url);
  await visit(proxy.admin, async (page) => {
    assert.equal(await page.locator("#entries .tag").textContent(), tag);
    assert.equal(await page.locator("#entries .url").textContent(), url);
    await page.locator("#recent button").click();
    await see(page, "#inspected", tag);
    await press(page, "Close");
    await page.locator("#entries .tag").click();
    await press(page, "Purge these");
    await see(page, "#purge-scope", tag);
    await confirmPurge(page, "Hard", "Removed 1 entry.");

    await page.route("**/api/recent?*", async (route) => {
      const { requests } = await (await route.fetch()).json();
      await route.fulfill({ json: { requests: [{ ...requests[0], url: `/${tag}` }], next: null } });
    });
    await see(page, "#recent", `/${tag}`);
    assert.equal(await page.locator("img").count(), 1, "only the logo");
    await page.unrouteAll({ behavior: "wait" });
  });
});

test("the policy forbids inline script, other origins, framing and markup from strings", async (t) => {
  const policy = (await fetch((await startProxy(t)).admin)).headers.get("content-security-policy");
  for (const directive of ["default-src 'none'", "script-src 'self'", "frame-ancestors 'none'", "trusted-types 'none'"]) {
    assert.ok(policy.split("; ").includes(directive), directive);
  }
  assert.doesNotMatch(policy, /unsafe|\*|:/);
});

test("explain works by keyboard, takes headers, and shows a refusal", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get("/me", { authorization: "Bearer a" });
  await visit(proxy.admin, async (page) => {
    await see(page, "#entries", "per caller");
    await page.keyboard.type("e/me\n");
    await see(page, "#verdict", /A miss.*authorization/);
    await page.getByText("Headers and body").press("Enter");
    await page.fill("#explain-headers", "Authorization: Bearer a\n");
    await press(page, "Explain");
    await see(page, "#verdict", "A hit: fresh");
    await see(page, "#explanation tr", "ttl1h--ttl");
    await page.fill("#explain-url", "no path");
    await page.keyboard.press("Enter");
    await see(page, "#verdict", "`url` must be");
    await page.keyboard.press("Escape");
    await page.waitForFunction("document.getElementById('explain-headers').value === ''");
    await page.locator("#outcomes").press("ArrowLeft");
    await page.keyboard.press("ArrowLeft");
    await see(page, "#outcomes-note", "1s ago");
    await page.keyboard.press("/");
    assert.equal(await focused(page), "search-text");
  });
});

test("polling takes neither focus nor selection", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get("/m");
  await visit(proxy.admin, async (page) => {
    const flood = async (prefix) => {
      for (let number = 0; number < 12; number++) await proxy.get(`${prefix}${number}`);
      await polled(page);
    };
    await see(page, "#entries", "/m");
    await page.locator("#recent-filter").press("Tab");
    await flood("/n");
    assert.equal(await focused(page), "/m");
    await see(page, "#recent-note", "paused");

    await page.locator("#purge-found").press("Tab");
    await flood("/a");
    assert.equal(await focused(page), "/m");
    await see(page, "#entries-note", "paused");
    await see(page, "#recent", "/a11");

    const figure = page.locator("#summary .quiet").first();
    await figure.click({ clickCount: 3 });
    await flood("/b");
    assert.equal((await page.evaluate("getSelection().toString()")).trim(), "of 25 requests");
    await see(page, "#entries", "/a0");
    await page.click("h1");
    await see(page, "#summary", "of 37 requests");
  });
});

test("it asks for the token, and keeps it for this tab alone", async (t) => {
  const proxy = await startProxy(t, ["--set", "admin.token=open-sesame"]);
  await proxy.get("/a");
  await visit(proxy.admin, async (page) => {
    await see(page, "#token[open]", "admin token");
    await page.keyboard.type("wrong\n");
    await see(page, "#token[open]", "refused that token");
    await page.keyboard.type("open-sesame\n");
    await see(page, "#link", "Live");
    await page.reload();
    await press(page, "Purge /a");
    await confirmPurge(page, "Hard", "Removed 1 entry.");
    const kept = await page.evaluate("JSON.stringify([localStorage, document.cookie, location.href])");
    assert.doesNotMatch(kept + (await page.content()) + (await page.inputValue("#token-text")), /sesame/);
  });
});

test("it says when the proxy is gone, and carries on when it is back", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get("/a");
  await visit(proxy.admin, async (page) => {
    await see(page, "#entries", "/a");
    await proxy.stop();
    await see(page, "#trouble", "does not answer. The figures below are from");
    await see(page, "#link", "Unreachable");
    await press(page, "Purge all");
    await page.locator("#purge .danger").click();
    await see(page, "#purge-error", "does not answer");
    await proxy.start();
    await see(page, "#summary", "of 0 requests");
    assert.equal(await page.isVisible("#trouble"), false);
    assert.doesNotMatch(await page.content(), /NaN|undefined|Infinity/);
  });
});

test("each storage tier has a card", async (t) => {
  const figures = [
    { name: "hits", label: "Hits", unit: "count", value: 1234 },
    { name: "used", label: "Used", unit: "bytes", value: 3 << 19 },
    { name: "lag", label: "Lag", unit: "seconds", value: 0.25 },
  ];
  const tiers = [
    { name: "disk", healthy: true, problem: null, figures },
    { name: "redis", healthy: false, problem: "<b>refused</b>", figures: [] },
  ];
  await visit((await startProxy(t)).admin, async (page) => {
    await see(page, "#link", "Live");
    assert.equal(await page.isVisible("#tiers"), false);
    await page.route("**/api/stats", async (route) => route.fulfill({ json: { ...(await (await route.fetch()).json()), tiers } }));
    await see(page, "#tiers", "Disk tier");
    assert.deepEqual(await page.locator("#tiers section").allTextContents(), [
      "Disk tierhealthyHits1,234Used1.5 MiBLag250 ms",
      "Redis tierfailing<b>refused</b>",
    ]);
    await page.unrouteAll({ behavior: "wait" });
  });
});

test("it fits a narrow window, and follows the system's theme until one is chosen, and keeps the choices", async (t) => {
  const proxy = await startProxy(t);
  await proxy.get(`/${"long".repeat(100)}?tag=${"tag".repeat(50)}`);
  const use = async (page) => {
    const isDark = async () => parseInt((await page.evaluate("getComputedStyle(document.body).backgroundColor")).slice(4)) < 128;
    await see(page, "#entries", "/long");
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 320);
    assert.equal(await isDark(), true);
    await page.selectOption("#theme", "Light");
    await page.selectOption("#range", "Last 15 minutes");
    await page.reload();
    assert.equal(await page.inputValue("#range"), "900");
    assert.equal(await isDark(), false);
  };
  await visit(proxy.admin, use, { viewport: { width: 320, height: 640 }, colorScheme: "dark" });
});

test("the demo links to it before and after the tour, and keeps it alive", { timeout: 180_000 }, async (t) => {
  const demo = spawn(process.env.STALEWAY, ["demo", "--listen", "0", "--admin", "0"], { env: {}, stdio: ["ignore", "pipe", "inherit"] });
  t.after(() => demo.kill());
  let printed = "";
  for await (const line of createInterface(demo.stdout)) {
    printed += `${line}\n`;
    if (line.startsWith("Ctrl-C")) break;
  }
  const links = /dashboard: (http:\S+)\/\n.*1\. A miss.*dashboard: \1\/\n.*in the background/s.exec(printed);
  assert.ok(links, printed);
  await visit(links[1], async (page) => {
    page.setDefaultTimeout(90_000);
    for (const reason of ["x-page-view", "no-store", "set-cookie"]) await see(page, "#reasons", reason);
    for (const outcome of ["fresh", "stale", "stale-if-error", "revalidated", "collapsed", "miss", "bypass"]) {
      await page.locator(`#outcomes .bar[data-tone=${outcome}][d^=M]`).waitFor({ state: "attached" });
    }
  });
});
