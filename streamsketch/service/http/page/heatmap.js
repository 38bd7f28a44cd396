// Draws the product on a canvas: A's columns down the side, B's along the top.

import { isUncertain } from "./common.js";

const FONT = "12px system-ui, sans-serif";
const MAX_LABEL = 150;
const FADED = 0.12;
const SLANT = Math.PI / 4;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

// A lift of 2 is as strong as one of a half.
const strength = (score, by) => (by === "lift" ? (Math.max(0, score) - 1) / (Math.max(0, score) + 1) : score);
const scoreAt = (strong, by) => (by === "lift" ? (1 + strong) / (1 - strong) : strong);
const STRONGEST_LIFT = 0.8;
const clamp = (number, low, high) => Math.max(low, Math.min(high, number));
const order = (names) => [...names.keys()].sort((i, j) => byName(names[i], names[j]));

function shorten(context, text) {
  let kept = [...text].slice(0, 60);
  if (kept.length < 60 && context.measureText(text).width <= MAX_LABEL) return text;
  while (context.measureText(`${kept.join("")}…`).width > MAX_LABEL) kept = kept.slice(0, -1);
  return `${kept.join("")}…`;
}

export class Heatmap {
  constructor(canvas) {
    this.canvas = canvas;
    this.context = canvas.getContext("2d");
  }

  // Returns the scores at the two ends of the colour scale.
  draw(answer, by) {
    const { context } = this;
    const scores = answer.scores.map((row) => row.map((score) => strength(score, by)));
    const most = scores.flat().reduce((known, score) => Math.max(known, Math.abs(score)), 0);
    const largest = by === "lift" ? Math.min(most, STRONGEST_LIFT) : most;
    const style = getComputedStyle(this.canvas);
    const colour = (name) => style.getPropertyValue(`--${name}`);
    const { rows, columns, rowLabels, columnLabels, left, top, width, height } = this.#layOut(answer);

    rows.forEach((i, y) => columns.forEach((j, x) => {
      const box = [left + x * width, top + y * height, width - 1, height - 1];
      context.globalAlpha = 1;
      context.fillStyle = colour("page");
      context.fillRect(...box);
      const faded = isUncertain(answer.scores[i][j], answer.score_stderr[i][j], by);
      context.globalAlpha = Math.min(1, Math.abs(scores[i][j]) / (largest || 1)) ** 0.75 * (faded ? FADED : 1);
      context.fillStyle = colour(scores[i][j] < 0 ? "negative" : "positive");
      context.fillRect(...box);
    }));

    context.globalAlpha = 1;
    context.fillStyle = colour("ink");
    context.textBaseline = "middle";
    context.textAlign = "right";
    rowLabels.forEach((label, y) => context.fillText(label, left - 8, top + (y + 0.5) * height));
    context.textAlign = "left";
    columnLabels.forEach((label, x) => {
      context.save();
      context.translate(left + (x + 0.5) * width, top - 8);
      context.rotate(-SLANT);
      context.fillText(label, 0, 0);
      context.restore();
    });
    return [scoreAt(-largest, by), scoreAt(largest, by)];
  }

  // The entry under a point of the window, if there is one.
  entryAt(clientX, clientY) {
    if (!this.layout) return null;
    const { answer, rows, columns, left, top, width, height } = this.layout;
    const frame = this.canvas.getBoundingClientRect();
    const i = rows[Math.floor((clientY - frame.top - top) / height)];
    const j = columns[Math.floor((clientX - frame.left - left) / width)];
    if (i === undefined || j === undefined) return null;
    const numbers = [answer.values, answer.stderr, answer.scores, answer.score_stderr];
    const [value, stderr, score, error] = numbers.map((matrix) => matrix[i][j]);
    return { a: answer.a_columns[i], b: answer.b_columns[j], value, stderr, score, error };
  }

  #layOut(answer) {
    const { canvas, context } = this;
    context.font = FONT;
    const [rows, columns] = [order(answer.a_columns), order(answer.b_columns)];
    const rowLabels = rows.map((i) => shorten(context, answer.a_columns[i]));
    const columnLabels = columns.map((j) => shorten(context, answer.b_columns[j]));
    const widest = (labels) => Math.max(0, ...labels.map((label) => context.measureText(label).width));
    const left = Math.ceil(widest(rowLabels)) + 12;
    const top = Math.ceil(widest(columnLabels) * Math.sin(SLANT)) + 18;
    const overhang = top - 18;
    const room = canvas.parentElement.clientWidth - left - overhang;
    const width = clamp(Math.floor(room / columns.length), 18, 90);
    const height = clamp(Math.floor(420 / rows.length), 15, 48);
    const size = [left + width * columns.length + overhang, top + height * rows.length];
    [canvas.width, canvas.height] = size.map((length) => length * devicePixelRatio);
    [canvas.style.width, canvas.style.height] = size.map((length) => `${length}px`);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = FONT;
    this.layout = { answer, rows, columns, rowLabels, columnLabels, left, top, width, height };
    return this.layout;
  }
}
