// Opens the dashboard in Chromium, and acts on it as a reader would.
import assert from "node:assert/strict";
import { after } from "node:test";
import { launch } from "./browser.mjs";

const browser = await launch();
after(() => browser.close());

/** Runs `use` on the page, and fails on any script error, policy violation or request to another origin. */
export async function visit(admin, use, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1400, height: 1400 }, ...options });
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(`${admin}/`) || faults.push(request.url()));
  await page.exposeFunction("violated", (directive) => faults.push(directive));
  await page.addInitScript(`addEventListener("securitypolicyviolation", (event) => violated(event.violatedDirective))`);
  try {
    await use(page, await page.goto(admin));
  } finally {
    await page.close();
  }
  assert.deepEqual(faults, []);
}

export const see = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const focused = (page) => page.evaluate("document.activeElement.id || document.activeElement.textContent");

/** The second poll starts only when the first has been drawn. */
export async function polled(page) {
  for (let polls = 0; polls < 2; polls++) await page.waitForResponse("**/api/stats");
}

export async function confirmPurge(page, how, result, where = "#toast") {
  await page.getByRole("radio", { name: how }).check();
  await page.locator("#purge .danger").click();
  // The pointer may now be over a table, which would stand still.
  await page.mouse.move(0, 0);
  await see(page, where, result);
}
