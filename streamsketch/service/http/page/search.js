// Finding a column by a part of its name. The service searches, as there may be a million.

import { $, count, element, get, setText } from "./common.js";
import { change } from "./question.js";

const TYPING_MS = 200;
const NAMES_PER_SIDE = 8;
let searches = Promise.resolve();
let timer;

function choose(side, name) {
  $("search").value = "";
  show([], "");
  change({ a: "", b: "", pair_a: "", pair_b: "", [side]: name });
  $("pairs-title").focus();
}

function match(side, name) {
  const button = element("button", "", { title: name, onclick: () => choose(side, name) });
  button.append(element("small", side.toUpperCase()), element("bdi", name));
  return button;
}

function show(buttons, note) {
  $("matches").replaceChildren(...buttons);
  setText("matches-note", note);
}

async function search(contains) {
  const isCurrent = () => contains === $("search").value;
  if (!isCurrent()) return;
  if (!contains) return show([], "");
  try {
    const found = await get("columns", { contains, limit: NAMES_PER_SIDE });
    if (!isCurrent()) return;
    const buttons = ["a", "b"].flatMap((side) => found[side].names.map((name) => match(side, name)));
    const all = found.a.matching + found.b.matching;
    const more = all > buttons.length ? `${count(all)} columns match. Type more of the name.` : "";
    show(buttons, all ? more : "No column matches.");
  } catch (error) {
    show([], `The search failed: ${error.message}`);
  }
}

// One at a time, so that fast typing does not pile up work in the service.
function queueSearch() {
  clearTimeout(timer);
  const contains = $("search").value;
  searches = searches.then(() => search(contains));
  return searches;
}

$("search").addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(queueSearch, TYPING_MS);
});
$("search").addEventListener("keydown", async ({ key }) => {
  if (key === "ArrowDown") $("matches").firstChild?.focus();
  if (key !== "Enter") return;
  await queueSearch();
  $("matches").firstChild?.click();
});
$("all-pairs").addEventListener("click", () => choose("a", ""));
