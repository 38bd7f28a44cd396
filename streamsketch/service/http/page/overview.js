// The heatmap's card: its scale, caption and tooltip.

import { $, count, figure, isUncertain, setText, withError } from "./common.js";
import { Heatmap } from "./heatmap.js";
import { change } from "./question.js";

const heatmap = new Heatmap($("heatmap"));
let drawn = null;
let pointer = null;

export function showOverview(answer, by) {
  $("overview").hidden = !answer;
  drawn = answer && { answer, by };
  redraw();
}

function redraw() {
  if (!drawn) return;
  const { answer, by } = drawn;
  [$("lowest").textContent, $("highest").textContent] = heatmap.draw(answer, by).map(figure);
  const sizes = [[answer.a_columns.length, answer.b_columns.length], answer.searched, answer.matching];
  const [shown, searched, all] = sizes.map((pair) => pair.map(count).join(" × "));
  const among = searched === all ? "" : ` among the largest ${searched}`;
  setText("caption", shown === all ? `${all} columns.` : `The strongest ${shown}${among} of ${all} columns. Search to see others.`);
  showTooltip();
}

function showTooltip() {
  const tooltip = $("tooltip");
  const entry = pointer && heatmap.entryAt(pointer.x, pointer.y);
  tooltip.hidden = !entry;
  if (!entry) return;
  const { a, b, value, stderr, score, error } = entry;
  const measure = drawn.by === "value" ? "" : ` · ${drawn.by} ${withError(score, error)}`;
  const doubt = isUncertain(score, error, drawn.by) ? "\nThe sketch's noise can explain this" : "";
  tooltip.textContent = `${a} × ${b}\n${withError(value, stderr)}${measure}${doubt}`;
  tooltip.style.left = `${Math.min(pointer.x + 14, innerWidth - tooltip.offsetWidth - 8)}px`;
  tooltip.style.top = `${Math.min(pointer.y + 14, innerHeight - tooltip.offsetHeight - 8)}px`;
}

$("heatmap").addEventListener("click", (event) => {
  const entry = heatmap.entryAt(event.clientX, event.clientY);
  if (entry) change({ pair_a: entry.a, pair_b: entry.b });
});
$("heatmap").addEventListener("pointermove", (event) => {
  pointer = { x: event.clientX, y: event.clientY };
  showTooltip();
});
$("heatmap").addEventListener("pointerleave", () => {
  pointer = null;
  showTooltip();
});
addEventListener("resize", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
