// Why a request would be a hit, or would not.

import * as api from "./api.js";
import { facts, find, html, part } from "./dom.js";
import { counted, moment } from "./format.js";
import { entryFacts } from "./inspect.js";

const [dialog, form] = [find("explain", HTMLDialogElement), find("explain-form", HTMLFormElement)];
const [method, url] = [find("explain-method", HTMLInputElement), find("explain-url", HTMLInputElement)];
const [headers, body] = [find("explain-headers", HTMLTextAreaElement), find("explain-body", HTMLTextAreaElement)];
let asked = 0;

/** @param {api.Fetch | null} fetch */
const told = (fetch) => fetch && `${moment(fetch.at)}: ${fetch.error ?? "stored"}`;

/** @param {api.Explanation["policy"]} settings */
function policyTable(settings) {
  const rows = settings.map(({ key, value, source }) =>
    html("tr", {}, html("td", { class: "url" }, key), html("td", {}, value), html("td", { class: "quiet" }, source)),
  );
  return html("table", { class: "policy" }, html("tr", {}, ...["Setting", "Value", "From"].map((name) => html("th", {}, name))), ...rows);
}

/** @param {api.Explanation} explanation */
function details({ entry, key, upstream, route, policy, other_entries: others, ...past }) {
  const [defaults, chosen] = [true, false].map((wanted) => policy.filter(({ source }) => (source === "default") === wanted));
  return [
    ...facts("Entry", entry ? entryFacts(entry) : {}),
    ...facts("History", {
      "Last fetch": told(past.last_fetch),
      "Last refresh": told(past.last_refresh),
      "Last miss": past.last_miss,
      "Also stored": others > 0 && `${counted(others, "entry", "entries")}, for other headers or bodies. Add them above to see one.`,
    }),
    ...facts("Route and key", {
      Upstream: `${upstream.name} (${upstream.url})`,
      Route: route,
      Sharing: key.sharing,
      "In the key": [key.target, ...key.headers, ...(key.body ? ["the body"] : [])].join(", "),
    }),
    ...(chosen.length ? [html("h3", {}, "Policy"), policyTable(chosen)] : []),
    html("details", {}, html("summary", {}, `${counted(defaults.length, "setting")} at the default`), policyTable(defaults)),
  ];
}

/** @param {string} verdict @param {string} tone @param {Element[]} [parts] */
function answer(verdict, tone, parts = []) {
  part("verdict").textContent = verdict;
  part("verdict").dataset.tone = tone;
  part("explanation").replaceChildren(...parts);
}

async function ask() {
  const question = ++asked;
  const lines = headers.value.split("\n").filter((line) => line.trim());
  const request = { method: method.value.trim(), url: url.value, headers: lines, body: body.value };
  const reply = await api.explain(request).catch(api.describe);
  if (question !== asked) return;
  if (typeof reply === "string") answer(reply, "error");
  else answer(reply.summary, reply.entry && !reply.reason ? "good" : "warn", details(reply));
}

export function openExplain() {
  asked++;
  answer("", "idle");
  method.value = "GET";
  url.value = "";
  dialog.showModal();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  ask();
});
// The headers may be credentials, so they do not outlive the dialog.
dialog.addEventListener("close", () => (headers.value = body.value = ""));
part("ask").addEventListener("click", () => openExplain());
