// What all parts of the page use. Users' text only ever goes in as text, never as markup.

export const Z95 = 1.96;
export const $ = (id) => document.getElementById(id);
export const count = (number) => (number === null ? "–" : Math.round(number).toLocaleString("en"));
export const spelledTime = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ").replace(" 00:00:00", "");

// The score of two columns that have nothing to do with each other.
export const chance = (by) => (by === "lift" ? 1 : 0);
export const isUncertain = (score, stderr, by) => stderr > 0 && Math.abs(score - chance(by)) <= Z95 * stderr;

export function figure(number) {
  const size = Math.abs(number);
  if (size >= 1e12 || (size > 0 && size < 1e-3)) return number.toExponential(2);
  return size >= 1000 ? count(number) : String(Number(number.toPrecision(3)));
}

// With two digits of the 95% interval, and no digit of the value beyond them.
export function withError(value, stderr) {
  if (!stderr) return figure(value);
  const digits = Math.max(0, 1 - Math.floor(Math.log10(Z95 * stderr)));
  const fixed = (number) => number.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  const spelled = digits > 5 || Math.abs(value) + stderr >= 1e12 ? figure : fixed;
  return `${spelled(value)} ±\u00a0${spelled(Z95 * stderr)}`;
}

export function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Text that is set again is read out again, and loses its selection.
export function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

export const listed = (texts) => texts.map((text) => element("li", text));

export const asQuery = (fields) =>
  new URLSearchParams(Object.entries(fields).filter(([, value]) => value !== undefined && value !== ""));

export async function get(route, fields = {}, timeoutMs = 120_000) {
  const token = sessionStorage.getItem("token");
  // A header holds bytes, so a token beyond ASCII goes as its UTF-8.
  const bytes = token && String.fromCharCode(...new TextEncoder().encode(token));
  const response = await fetch(`v1/${route}?${asQuery(fields)}`, {
    headers: token ? { Authorization: `Bearer ${bytes}` } : {},
    signal: AbortSignal.timeout(timeoutMs),
  });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}
