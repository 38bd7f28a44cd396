// The table of pairs, each with its interval, and the same as a CSV file.

import { $, Z95, chance, element, isUncertain, listed, setText, shape, withError } from "./common.js";
import { change } from "./question.js";

let shown = { entries: [], by: "value" };

function intervals(entries, by) {
  const ends = entries.map(({ score, score_stderr: error }) => [score - Z95 * error, score, score + Z95 * error]);
  const [low, high] = [Math.min, Math.max].map((pick) => pick(chance(by), ...ends.flat()));
  const x = (score) => `${5 + 90 * (score - low) / (high - low || 1)}%`;
  return ends.map(([from, score, to]) => shape(
    "svg", { "aria-hidden": true, class: score < chance(by) ? "negative" : "positive" },
    shape("line", { x1: x(chance(by)), x2: x(chance(by)), y1: 0, y2: "100%", class: "chance" }),
    shape("line", { x1: x(from), x2: x(to), y1: "50%", y2: "50%" }),
    shape("circle", { cx: x(score), cy: "50%", r: 3 }),
  ));
}

function row({ a, b, value, stderr, score, score_stderr: error }, interval, by) {
  const made = element("tr", "", { onclick: () => change({ pair_a: a, pair_b: b }) });
  made.classList.toggle("uncertain", isUncertain(score, error, by));
  made.dataset.pair = JSON.stringify([a, b]);
  const cells = ["", b, withError(value, stderr), withError(score, error), ""].map((text) => element("td", text));
  cells[0].append(element("button", a, { ariaLabel: `History of ${a} and ${b}` }));
  [cells[0].title, cells[1].title] = [a, b];
  cells[4].append(interval);
  made.append(...cells);
  return made;
}

export function showPairs({ entries, notices }, { a, b, by, gram, sure }) {
  shown = { entries, by };
  setText("pairs-title", (a ?? b) ? `What goes with “${a ?? b}”` : "Strongest pairs");
  setText("right-title", gram ? "A" : "B");
  setText("score-title", by);
  $("pairs").parentElement.classList.toggle("by-value", by === "value");
  $("answer-notices").replaceChildren(...listed(notices));
  setText("no-pairs", entries.length ? "" : sure ? "No pair stands clear of the noise." : "No pair fits this question.");
  // The keyboard's place must outlive each update.
  const focused = document.activeElement.closest("#pairs tr")?.dataset.pair;
  const rows = intervals(entries, by).map((interval, at) => row(entries[at], interval, by));
  $("pairs").replaceChildren(...rows);
  if (focused) {
    const same = rows.find((each) => each.dataset.pair === focused);
    (same?.querySelector("button") ?? $("pairs-title")).focus({ preventScroll: true });
  }
}

export function markChosen(pair) {
  const chosen = JSON.stringify([pair?.a, pair?.b]);
  for (const each of $("pairs").children) each.classList.toggle("chosen", each.dataset.pair === chosen);
}

// As in the service's CSV: a name that a spreadsheet would run as a formula gets an apostrophe.
function csvField(item) {
  if (typeof item !== "string") return item;
  return `"${/^([\t\r\n]|\s*[=+\-@])/.test(item) ? "'" : ""}${item.replaceAll('"', '""')}"`;
}

$("download").addEventListener("click", () => {
  const header = ["a", "b", "value", "stderr", "score", "score_stderr"];
  const lines = [header, ...shown.entries.map((entry) => header.map((name) => csvField(entry[name])))];
  const href = URL.createObjectURL(new Blob(lines.map((line) => `${line}\n`), { type: "text/csv" }));
  element("a", "", { href, download: `pairs-by-${shown.by}.csv` }).click();
  URL.revokeObjectURL(href);
});
