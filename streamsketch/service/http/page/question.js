// What is being asked. It lives in the address after the #, so that a link shares it.

import { $, asQuery, element } from "./common.js";

const ANY_METHOD = ["value", "cosine"];
const WITH_ROWS = [...ANY_METHOD, "correlation", "lift", "jaccard", "rate", "llr", "affinity"];
const UNITS = [["d", 86400, "day"], ["h", 3600, "hour"], ["m", 60, "minute"], ["s", 1, "second"]];
const USUAL_SPANS = [60, 300, 900, 3600, 6 * 3600, ...[1, 7, 28, 91, 182, 364].map((days) => days * 86400)];
// Lift and rate are largest on pairs that met once.
const LEAST_KEYS = 20;

const given = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export function change(fields) {
  location.hash = asQuery({ ...given(), ...fields });
}

// With the defaults for this service. `a` or `b` is the chosen column, and `pair` the chosen pair.
export function question(status) {
  const { a, b, by, last, sure, min_keys: keys, pair_a: left, pair_b: right } = given();
  const holdsRows = status.sketch.sampling_rate !== null;
  const measure = by ?? (holdsRows ? "correlation" : "cosine");
  return {
    a, b, last, holdsRows,
    by: measure,
    sure: sure === "true",
    min_keys: keys ?? (["lift", "rate"].includes(measure) ? LEAST_KEYS : 0),
    gram: "b" in status.inputs ? undefined : "a",
    pair: left && right ? { a: left, b: right } : null,
  };
}

function spans({ seconds: whole, pane_seconds: pane }) {
  const lengths = [pane, ...USUAL_SPANS.filter((length) => length > pane && length % pane === 0)];
  return lengths.filter((length) => length < whole).map((length) => {
    const [letter, size, word] = UNITS.find(([, unit]) => length % unit === 0);
    return [`${length / size}${letter}`, length === size ? `last ${word}` : `last ${length / size} ${word}s`];
  });
}

// A link may hold a choice that is not in the list.
function fill(select, options, chosen) {
  const all = options.some(([value]) => value === chosen) ? options : [...options, [chosen, chosen]];
  if (String([...select.options].map((option) => option.value)) !== String(all.map(([value]) => value))) {
    select.replaceChildren(...all.map(([value, text]) => element("option", text, { value })));
  }
  if (select.value !== chosen) select.value = chosen;
}

export function showControls(asked, { window: held }) {
  fill($("by"), (asked.holdsRows ? WITH_ROWS : ANY_METHOD).map((name) => [name, name]), asked.by);
  fill($("last"), [["", "whole window"], ...(held ? spans(held) : [])], asked.last ?? "");
  $("last").parentElement.hidden = !held && !asked.last;
  $("min_keys").parentElement.hidden = !asked.holdsRows;
  if (document.activeElement !== $("min_keys")) $("min_keys").value = asked.min_keys;
  $("sure").checked = asked.sure;
}

for (const id of ["by", "last", "min_keys"]) {
  $(id).addEventListener("change", () => change({ [id]: $(id).value }));
}
$("sure").addEventListener("change", () => change({ sure: $("sure").checked || "" }));
$("share").addEventListener("click", async () => {
  try {
    await navigator.clipboard.writeText(location.href);
    $("shared").textContent = "Copied. The link holds the question, and no data or token.";
  } catch {
    $("shared").textContent = `Copy this link: ${location.href}`;
  }
});
addEventListener("hashchange", () => $("shared").replaceChildren());
