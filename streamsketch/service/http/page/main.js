// Polls the service and fills the page. Users' text only ever goes in as text, never as markup.

import { Heatmap, Z95, isUncertain } from "./heatmap.js";

const POLL_MS = 1000;
const RATE_WINDOW_MS = 5000;
const $ = (id) => document.getElementById(id);
const heatmap = new Heatmap($("heatmap"));
const count = (number) => (number === null ? "–" : Math.round(number).toLocaleString("en"));
const chosenScale = () => document.querySelector("[name=by]:checked").value;

let readings = [];
let pointer = null;
let drawn = { key: null, answer: null, by: null, notBefore: 0 };
let wake = () => {};

function figure(number) {
  const size = Math.abs(number);
  if (size >= 1e12 || (size > 0 && size < 1e-3)) return number.toExponential(2);
  return size >= 1000 ? count(number) : String(Number(number.toPrecision(3)));
}

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

async function get(path, timeoutMs) {
  const token = sessionStorage.getItem("token");
  // A header holds bytes, so a token beyond ASCII goes as its UTF-8.
  const bytes = token && String.fromCharCode(...new TextEncoder().encode(token));
  const response = await fetch(path, {
    headers: token ? { Authorization: `Bearer ${bytes}` } : {},
    signal: AbortSignal.timeout(timeoutMs),
  });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

function showBanner(text) {
  $("banner").hidden = !text;
  if ($("banner").textContent !== text) $("banner").textContent = text;
}

function showState(state) {
  $("state").textContent = state;
  $("state").className = state === "running" ? "good" : "bad";
}

function showStatus(status) {
  const now = performance.now();
  readings = readings.filter(([at, { applied }]) => now - at < RATE_WINDOW_MS && applied <= status.applied);
  const [since, before] = readings[0] ?? [];
  readings.push([now, status]);
  const rate = (name) => (since ? figure((status[name] - before[name]) / (now - since) * 1000) : "–");
  [$("throughput").textContent, $("cell-rate").textContent] = [rate("applied"), rate("cells")];
  showState(status.state);
  for (const name of ["lag", "applied", "rejected"]) $(name).textContent = count(status[name]);
  $("rejected").className = status.rejected ? "bad" : "";
  const lead = {
    halted: "Halted, so this answer is no longer being updated: ",
    disconnected: "Disconnected from Kafka, so this answer may be out of date: ",
    stalled: "Stalled, so this answer may be out of date: ",
    starting: "Starting: ",
  }[status.state] ?? "";
  showBanner(status.error ? lead + status.error : "");
  const gaps = status.gaps.slice(-3).map((gap) => `Skipped a gap: ${gap.cause}`);
  $("notices").replaceChildren(...[...status.notices, ...gaps].map((text) => element("li", text)));
  const { method, a_columns: a, b_columns: b, bytes, memory } = status.sketch;
  const used = figure(bytes / 1e6) + (memory ? ` of ${figure(memory / 1e6)}` : "");
  $("about").textContent =
    `${method}, ${count(a)} × ${count(b)} columns in ${used} MB${exactness(status)}${span(status.sketch.window)} · version ${status.version}`;
  $("empty").hidden = a > 0 && (b > 0 || !("b" in status.inputs));
  $("answer").hidden = !$("empty").hidden;
  if (!$("empty").hidden) showEmpty(status, a ? "b" : "a");
}

function span(held) {
  if (held?.until == null) return "";
  const spelled = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19).replace("T", " ");
  const age = Date.now() / 1000 - held.until;
  const [unit, seconds] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, n]) => age >= n) ?? ["second", 1];
  const ago = new Intl.RelativeTimeFormat("en").format(-Math.floor(age / seconds), unit);
  return ` · window from ${spelled(held.since)} until ${spelled(held.until)} UTC${age >= 1 ? `, which ended ${ago}` : ""}`;
}

function exactness({ sketch: { exact, sampling_rate: rate }, exact_until: until }) {
  if (exact) return " · exact";
  if (rate === null) return "";
  const since = until ? `, exact until ${new Date(until * 1000).toLocaleString()}` : "";
  return ` · sampling ${figure(100 * rate)}% of keys${since}`;
}

function showEmpty(status, side) {
  const topic = status.inputs[side];
  const rejected = status.rejected ? ` ${count(status.rejected)} were rejected: see the dead letters.` : "";
  $("empty-cause").textContent =
    `No update to ${side.toUpperCase()} has arrived from topic “${topic}”.${rejected} ` +
    "Unless the config maps its fields, a message looks like the first line; the second sends a file.";
  const example = '{"row": "u1", "column": "clicks", "value": 2.5}\n' +
    `streamsketch publish data.csv --brokers HOST:PORT --topic ${topic} --row id`;
  if ($("empty-example").textContent !== example) $("empty-example").textContent = example;
}

function showAnswer() {
  const { answer, by } = drawn;
  if (!answer) return;
  const largest = heatmap.draw(answer, by);
  [$("lowest").textContent, $("highest").textContent] = [figure(-largest), figure(largest)];
  const [shown, all] = [[answer.a_columns.length, answer.b_columns.length], answer.matching];
  const shape = (sizes) => sizes.map(count).join(" × ");
  if (all.includes(0)) $("caption").textContent = "No column matches the filter.";
  else if (shape(shown) === shape(all)) $("caption").textContent = `${shape(all)} columns.`;
  else {
    const among = shape(answer.searched) === shape(all) ? "" : ` among the largest ${shape(answer.searched)}`;
    $("caption").textContent = `The strongest ${shape(shown)}${among} of ${shape(all)} columns. Filter to see others.`;
  }
  $("answer-notices").replaceChildren(...answer.notices.map((text) => element("li", text)));
  $("pairs").replaceChildren(...answer.entries.map(({ a, b, value, stderr, cosine }) => {
    const row = document.createElement("tr");
    row.classList.toggle("uncertain", isUncertain(value, stderr));
    row.title = `${a} × ${b}`;
    row.append(...[a, b, figure(value), figure(Z95 * stderr), cosine.toFixed(2)].map((text) => element("td", text)));
    return row;
  }));
  showTooltip();
}

function showTooltip() {
  const tooltip = $("tooltip");
  const entry = pointer && heatmap.entryAt(pointer.x, pointer.y);
  tooltip.hidden = !entry;
  if (!entry) return;
  const { a, b, value, stderr, cosine } = entry;
  const doubt = isUncertain(value, stderr) ? "\nCannot be told from zero" : "";
  tooltip.textContent = `${a} × ${b}\n${figure(value)} ± ${figure(Z95 * stderr)} · cosine ${cosine.toFixed(2)}${doubt}`;
  tooltip.style.left = `${Math.min(pointer.x + 14, innerWidth - tooltip.offsetWidth - 8)}px`;
  tooltip.style.top = `${Math.min(pointer.y + 14, innerHeight - tooltip.offsetHeight - 8)}px`;
}

async function refreshAnswer(status) {
  const by = chosenScale();
  const query = new URLSearchParams({ by, a_filter: $("a-filter").value, b_filter: $("b-filter").value });
  const key = `${query} ${JSON.stringify(status.offsets)}`;
  if ($("answer").hidden || key === drawn.key || performance.now() < drawn.notBefore) return;
  const started = performance.now();
  try {
    const answer = await get(`v1/heatmap?${query}`, 120_000);
    // An open page keeps the service busy for at most a fifth of the time.
    const notBefore = performance.now() + 4 * (performance.now() - started);
    drawn = { key, answer, by, notBefore: drawn.urgent ? 0 : notBefore };
    showAnswer();
  } catch (error) {
    $("caption").textContent = `Not updated: ${error.message}`;
  }
}

async function refresh() {
  try {
    const status = await get("v1/status", 10_000);
    $("login").hidden = true;
    showStatus(status);
    await refreshAnswer(status);
  } catch (error) {
    if (error.status === 401) {
      $("login").hidden = false;
      $("answer").hidden = $("empty").hidden = true;
      $("login-error").textContent = sessionStorage.getItem("token") ? "That token is wrong." : "";
      showBanner("");
    } else {
      showState("unreachable");
      showBanner("The service does not answer, so what is shown may be out of date.");
    }
  }
}

function refreshNow() {
  Object.assign(drawn, { notBefore: 0, urgent: true });
  wake();
}

$("controls").addEventListener("input", refreshNow);
$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  refreshNow();
});
$("heatmap").addEventListener("pointermove", (event) => {
  pointer = { x: event.clientX, y: event.clientY };
  showTooltip();
});
$("heatmap").addEventListener("pointerleave", () => {
  pointer = null;
  showTooltip();
});
addEventListener("resize", showAnswer);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", showAnswer);

async function poll() {
  for (;;) {
    const pause = new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
    drawn.urgent = false;
    if (!document.hidden) await refresh();
    await pause;
  }
}

poll();
