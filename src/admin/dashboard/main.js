// Polls the proxy once a second, and tells whether it answers.

import * as api from "./api.js";
import { find, onButton, part, show } from "./dom.js";
import { refreshEntries } from "./entries.js";
import { openExplain } from "./explain.js";
import { showHealth } from "./health.js";
import { latest, record } from "./history.js";
import { notice } from "./notice.js";
import { recent } from "./recent.js";
import { routes } from "./routes.js";
import { keepChoice } from "./storage.js";
import { showSummary } from "./summary.js";
import "./theme.js";
import { askForToken } from "./token.js";
import { showTraffic } from "./traffic.js";

const BARS = 60;
const TONES = { Live: "good", Warming: "warn", Stopping: "warn", Locked: "warn", Refused: "error", Unreachable: "error" };
const STATES = /** @type {const} */ ({ ready: "Live", warming: "Warming", stopping: "Stopping" });
const range = find("range", HTMLSelectElement);
let lastAnswer = "";
let startedAt = "";

/** @param {keyof typeof TONES} state @param {string} [trouble] */
function showLink(state, trouble = "") {
  document.body.dataset.link = state.toLowerCase();
  document.title = state === "Live" ? "Staleway" : `${state} · Staleway`;
  part("link").dataset.tone = TONES[state];
  show(part("link"), state);
  part("trouble").hidden = !trouble;
  show(part("trouble"), trouble);
}

/** @param {unknown} error */
async function showFailure(error) {
  if (!(error instanceof api.Refusal) || error.status >= 500) {
    const age = lastAnswer && ` The figures below are from ${lastAnswer}.`;
    showLink("Unreachable", `The proxy at ${location.host} does not answer.${age} Trying again every second.`);
  } else if (error.status === 401) {
    showLink("Locked");
    await askForToken();
  } else {
    showLink("Refused", `The proxy refuses this page: ${error.message}.`);
  }
}

function drawPlots() {
  showTraffic(latest(Number(range.value), BARS), Number(range.value));
}

/** A restart between two polls fails neither, but the counts begin again. @param {api.Stats} stats */
function announceRestart({ started_at: time }) {
  if (startedAt && startedAt !== time) {
    notice("restart", `The proxy restarted at ${new Date(time).toLocaleTimeString()}. Its counts began again then.`);
    recent.startOver();
  }
  startedAt = time;
}

async function poll() {
  const second = Math.floor(Date.now() / 1000);
  const stats = await api.stats().catch(showFailure);
  record(second, stats ?? null);
  drawPlots();
  if (!stats) return;
  lastAnswer = new Date().toLocaleTimeString();
  announceRestart(stats);
  showLink(STATES[stats.readiness]);
  showSummary(stats);
  showHealth(stats);
  if (document.hidden) return;
  // Not awaited, so that a long search leaves no gap in the plots.
  recent.refresh();
  routes.refresh();
  refreshEntries(stats);
}

/** Each poll starts early in a second of the clock, so that every bar gets one reading. A new token is tried at once. */
function keepPolling() {
  const pause = () => (document.body.dataset.link === "locked" ? 0 : 1050 - (Date.now() % 1000));
  poll().finally(() => setTimeout(keepPolling, pause()));
}

keepChoice(range);
range.addEventListener("change", drawPlots);
document.addEventListener("submit", (event) => event.preventDefault());
onButton("data-close", (_, button) => button.closest("dialog")?.close());
document.addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.matches("input, select, textarea");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog[open]")) return;
  if (event.key === "/") part("search-text").focus();
  else if (event.key === "e") openExplain();
  else return;
  event.preventDefault();
});
keepPolling();
