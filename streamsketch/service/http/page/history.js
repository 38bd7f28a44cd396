// One pair, pane by pane: a line in its 95% band, and the same numbers as a table.

import { $, Z95, chance, element, figure, setText, shape, spelledTime, withError } from "./common.js";
import { change } from "./question.js";

export function showHistoryTitle(pair) {
  $("history").hidden = !pair;
  if (pair) setText("history-title", `“${pair.a}” and “${pair.b}” over time`);
}

export function showNoHistory(cause) {
  $("history-figure").hidden = true;
  setText("history-note", cause);
}

export function showHistory({ starts, values, stderr, measure }) {
  if (!starts.length) return showNoHistory("This span has no pane.");
  const [lows, highs] = [-Z95, Z95].map((z) => values.map((value, at) => value + z * stderr[at]));
  const [low, high] = [Math.min(chance(measure), ...lows), Math.max(chance(measure), ...highs)];
  const y = (value) => 100 * (high - value) / (high - low || 1);
  // Each pane is a step as wide as its time.
  const steps = (numbers) => numbers.flatMap((value, at) => [`${at},${y(value)}`, `${at + 1},${y(value)}`]);
  $("history-chart").setAttribute("viewBox", `0 -1 ${starts.length} 102`);
  $("history-chart").replaceChildren(
    shape("polygon", { points: [...steps(highs), ...steps(lows).reverse()].join(" ") }),
    shape("line", { x1: 0, x2: starts.length, y1: y(chance(measure)), y2: y(chance(measure)), class: "chance" }),
    shape("polyline", { points: steps(values).join(" ") }),
  );
  const labels = { high: figure(high), low: figure(low), first: spelledTime(starts[0]), last: spelledTime(starts.at(-1)) };
  for (const [name, text] of Object.entries(labels)) setText(`history-${name}`, text);
  $("history-rows").replaceChildren(...starts.map((start, at) => {
    const row = element("tr");
    row.append(element("td", spelledTime(start)), element("td", withError(values[at], stderr[at])));
    return row;
  }));
  $("history-figure").hidden = false;
  setText("history-note", `The ${measure} in each pane alone, with its 95% band. Times are in UTC.`);
}

$("history-close").addEventListener("click", () => {
  change({ pair_a: "", pair_b: "" });
  $("pairs-title").focus();
});
