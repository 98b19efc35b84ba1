// Numbers for people. A value that is not known is NaN, and shows as a dash.

const UNKNOWN = "–";
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value @param {number} [digits] */
const rounded = (value, digits = 2) => String(value >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));

/** @param {number} value */
export const count = (value) => (value < 100_000 ? whole : compact).format(value);

/** @param {number} value @param {string} one @param {string} [many] */
export const counted = (value, one, many = `${one}s`) => `${whole.format(value)} ${value === 1 ? one : many}`;

/** @param {number} value */
export const rate = (value) => (Number.isNaN(value) ? UNKNOWN : value < 1000 ? rounded(value) : compact.format(value));

/** @param {number} share */
export const percent = (share) => (Number.isNaN(share) ? UNKNOWN : `${Math.floor(share * 1000 + 1e-9) / 10}%`);

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${rounded(value / 1024 ** power, 3)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** In its two largest units. @param {number} seconds */
export function span(seconds) {
  const all = Math.floor(seconds);
  const parts = [Math.floor(all / 86400), Math.floor(all / 3600) % 24, Math.floor(all / 60) % 60, all % 60];
  const first = parts.findIndex((amount) => amount > 0);
  const named = parts.map((amount, index) => (amount > 0 ? `${amount}${"dhms"[index]}` : ""));
  return first < 0 ? "0s" : named.slice(first, first + 2).join(" ").trim();
}

/** @param {number} seconds */
export function duration(seconds) {
  if (Number.isNaN(seconds)) return UNKNOWN;
  if (seconds >= 60) return span(seconds);
  if (seconds >= 0.9995 || seconds === 0) return `${rounded(seconds)} s`;
  return seconds >= 0.0009995 ? `${rounded(seconds * 1e3)} ms` : `${rounded(seconds * 1e6)} µs`;
}

/** @param {string} time RFC 3339, or `forever` */
export function moment(time) {
  if (time === "forever") return time;
  const ahead = (Date.parse(time) - Date.now()) / 1000;
  return ahead > 0.5 ? `in ${span(Math.ceil(ahead))}` : ahead > -1 ? "just now" : `${span(-ahead)} ago`;
}

/** @param {number} seconds */
export const ago = (seconds) => (seconds < 1 ? "now" : `${span(seconds)} ago`);
