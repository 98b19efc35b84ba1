// The routes: how often each path pattern hits and changes, and the ttl that this suggests.

import * as api from "./api.js";
import { badge, find, html, onButton, part, show } from "./dom.js";
import { count, counted, percent, span } from "./format.js";
import { PagedTable, ROWS } from "./paged.js";

const text = find("routes-text", HTMLInputElement);
let hasSeveralUpstreams = false;

/** @param {api.Route} route */
const key = ({ upstream, pattern }) => `${upstream} ${pattern}`;

/** @param {api.Route} route */
function row(route) {
  const { upstream, pattern, requests, hits, refetches, changed, suggested_ttl_seconds: ttl } = route;
  const suggestion =
    ttl === null
      ? html("span", { class: "quiet", title: "It takes three refetches to tell" }, "–")
      : html("button", { class: "suggestion", "data-route": key(route), title: "Show the config to copy" }, `ttl ${span(ttl)}`);
  const name = [html("span", { class: "url", title: pattern }, pattern), hasSeveralUpstreams && badge(upstream, "idle")];
  return html(
    "tr",
    {},
    html("td", { class: "wide" }, html("div", {}, ...name)),
    html("td", { class: "number spare" }, count(requests)),
    html("td", { class: "number", title: counted(hits, "hit") }, percent(hits / requests)),
    html("td", { class: "number" }, refetches ? `${count(changed)} of ${count(refetches)}` : "–"),
    html("td", { class: "number" }, suggestion),
  );
}

/** @type {PagedTable<api.Route>} */
export const routes = new PagedTable("routes", {
  async load(cursor) {
    const { routes: all } = await api.routes();
    hasSeveralUpstreams = all.some(({ upstream }) => upstream !== all[0].upstream);
    const found = all.filter((route) => key(route).toLowerCase().includes(text.value.trim().toLowerCase()));
    const end = Number(cursor) + ROWS;
    return { items: found.slice(Number(cursor), end), next: end < found.length ? String(end) : null };
  },
  key,
  row,
  none: () => (text.value.trim() ? "No route matches." : "No requests yet."),
});

/** Where the page may not write to the clipboard, the text is left selected. */
async function copy() {
  getSelection()?.selectAllChildren(part("route-config"));
  try {
    await navigator.clipboard.writeText(part("route-config").textContent ?? "");
    show(part("route-copied"), "Copied.");
  } catch {
    show(part("route-copied"), "Copy the selected text.");
  }
}

part("routes-search").addEventListener("input", () => routes.startOver());
part("route-copy").addEventListener("click", copy);
onButton("data-route", (chosen) => {
  const route = routes.item(chosen);
  if (!route) return;
  const { pattern, changed, refetches, config } = route;
  const finding = changed
    ? `${count(changed)} of ${counted(refetches, "refetch", "refetches")} found a change. This ttl aims to keep about nine hits in ten up to date.`
    : `None of ${counted(refetches, "refetch", "refetches")} found a change, so a longer ttl is worth trying.`;
  part("route-title").textContent = `A ttl for ${pattern}`;
  part("route-finding").textContent = finding;
  part("route-config").textContent = config;
  show(part("route-copied"));
  find("route", HTMLDialogElement).showModal();
});
