// The header, the banner, the rejected messages and the footer.

import { $, count, figure, listed, setText, spelledTime } from "./common.js";

const RATE_WINDOW_MS = 5000;
const LEADS = {
  halted: "Halted, so this answer is no longer being updated: ",
  disconnected: "Disconnected from Kafka, so this answer may be out of date: ",
  stalled: "Stalled, so this answer may be out of date: ",
  starting: "Starting: ",
};
let readings = [];

export function showBanner(text) {
  $("banner").hidden = !text;
  setText("banner", text);
}

export function showState(state) {
  $("state").textContent = state;
  $("state").className = state === "running" ? "good" : "bad";
}

export function showStatus(status) {
  showRates(status);
  showState(status.state);
  for (const name of ["lag", "applied", "rejected"]) setText(name, count(status[name]));
  $("rejected").className = status.rejected ? "bad" : "";
  showBanner(status.error ? (LEADS[status.state] ?? "") + status.error : "");
  const gaps = status.gaps.slice(-3).map((gap) => `Skipped a gap: ${gap.cause}`);
  $("notices").replaceChildren(...listed([...status.notices, ...gaps]));
  showRejections(status);
  const { method, a_columns: a, b_columns: b, bytes, memory, window: held } = status.sketch;
  const used = figure(bytes / 1e6) + (memory ? ` of ${figure(memory / 1e6)}` : "");
  const until = status.exact_until ? ` · exact until ${spelledTime(1000 * status.exact_until)} UTC` : "";
  setText("exactness", exactness(status.sketch));
  setText("about", `${method}, ${count(a)} × ${count(b)} columns in ${used} MB${until}${span(held)} · version ${status.version}`);
  $("empty").hidden = a > 0 && (b > 0 || !("b" in status.inputs));
  $("answer").hidden = !$("empty").hidden;
  if (!$("empty").hidden) showEmpty(status, a ? "b" : "a");
}

function showRates(status) {
  const now = performance.now();
  readings = readings.filter(([at, { applied }]) => now - at < RATE_WINDOW_MS && applied <= status.applied);
  const [since, before] = readings[0] ?? [];
  readings.push([now, status]);
  const rate = (name) => (since ? figure((status[name] - before[name]) / (now - since) * 1000) : "–");
  setText("throughput", rate("applied"));
  setText("cell-rate", rate("cells"));
}

function exactness({ exact, sampling_rate: rate }) {
  if (exact) return "exact";
  return rate === null ? "estimated" : `sampling ${Number((100 * rate).toPrecision(2))}% of keys`;
}

function showRejections({ rejected, rejected_by_reason: reasons, last_rejected: last }) {
  $("rejections").hidden = !rejected;
  const counts = Object.entries(reasons).map(([reason, number]) => `${count(number)} ${reason}`);
  setText("rejections-summary", `The answer lacks the rejected messages: ${counts.join(", ")}`);
  setText("rejection-cause", last
    ? `The latest is offset ${last.offset} of topic “${last.topic}”, partition ${last.partition}: ${last.error}`
    : "They were rejected before this start, or by workers. The dead letters have them.");
  setText("rejection-value", last?.value ?? "");
}

function span(held) {
  if (held?.until == null) return "";
  const age = Date.now() / 1000 - held.until;
  const [unit, seconds] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, n]) => age >= n) ?? ["second", 1];
  const ago = new Intl.RelativeTimeFormat("en").format(-Math.floor(age / seconds), unit);
  const [since, until] = [held.since, held.until].map((time) => spelledTime(1000 * time));
  return ` · window from ${since} until ${until} UTC${age >= 1 ? `, which ended ${ago}` : ""}`;
}

function showEmpty(status, side) {
  const topic = status.inputs[side];
  setText("empty-cause", `No update to ${side.toUpperCase()} has arrived from topic “${topic}”. ` +
    "The first line below is a native message. The second shows a topic's fields, and prints a config that maps them.");
  setText("empty-example", '{"row": "u1", "column": "clicks", "value": 2.5}\n' +
    `streamsketch preview --brokers HOST:PORT --topic-${side} ${topic}`);
}
