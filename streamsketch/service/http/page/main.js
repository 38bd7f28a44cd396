// Polls the service, and asks the question again when it or the data has changed.

import { $, get, setText, spelledTime } from "./common.js";
import { showHistory, showHistoryTitle, showNoHistory } from "./history.js";
import { showOverview } from "./overview.js";
import { markChosen, showPairs } from "./pairs.js";
import { question, showControls } from "./question.js";
import "./search.js";
import { showBanner, showState, showStatus } from "./status.js";

const POLL_MS = 1000;
const PARTNERS = 25;
let wake = () => {};

// One part of the page. While its question stays, it keeps the service busy for at most a fifth of the time.
function part(ask) {
  let last = {};
  return async (asked, offsets) => {
    const [key, data] = [asked, offsets].map((each) => JSON.stringify(each));
    const isNew = key !== last.key;
    if (!isNew && (data === last.data || performance.now() < last.notBefore)) return;
    const started = performance.now();
    const answered = await ask(asked, isNew);
    last = { key, data: answered && data, notBefore: performance.now() + 4 * (performance.now() - started) };
  };
}

const refreshPairs = part(async (asked, isNew) => {
  const { a, b, by, last, sure, min_keys, gram } = asked;
  const isOverview = !(a ?? b);
  $("all-pairs").hidden = isOverview;
  $("answer").ariaBusy = isNew;
  try {
    const fields = { by, last, sure, min_keys };
    const answer = await (isOverview ? get("heatmap", fields) : get("top", { ...fields, a, b, gram, k: PARTNERS }));
    showPairs(answer, asked);
    showOverview(isOverview ? answer : null, by);
    const { since, until } = answer.span ?? {};
    const [most, all] = [answer.searched, answer.matching].map((sizes) => String(sizes));
    setText("pairs-note", (answer.exact ? "Exact." : "± gives the 95% interval. A pair is in italics if that includes chance.") +
      (since ? ` From ${spelledTime(since)} until ${spelledTime(until)} UTC.` : "") +
      (most === all ? "" : " Only the largest columns were searched."));
    return true;
  } catch (error) {
    // The answer to another question must not stay on show.
    if (isNew) {
      showPairs({ entries: [], notices: [] }, asked);
      showOverview(null);
      setText("pairs-note", "");
    }
    setText("no-pairs", `${isNew ? "No answer" : "Not updated"}: ${error.message}`);
    return false;
  } finally {
    $("answer").ariaBusy = false;
  }
});

const refreshHistory = part(async ({ pair, by, last, gram, hasWindow }, isNew) => {
  showHistoryTitle(pair);
  if (!pair) return true;
  if (isNew) showNoHistory(hasWindow ? "Loading …" : "A history needs a time window. Start the service with one, as in --window 28d.");
  try {
    if (hasWindow) showHistory(await get("history", { ...pair, gram, last, measure: by }));
    return true;
  } catch (error) {
    showNoHistory(`No answer: ${error.message}`);
    return false;
  } finally {
    if (isNew) $("history").scrollIntoView({ block: "nearest" });
  }
});

async function refreshAnswer(status) {
  const { pair, ...asked } = question(status);
  showControls(asked, status.sketch);
  await refreshPairs(asked, status.offsets);
  markChosen(pair);
  await refreshHistory({ ...asked, pair, hasWindow: Boolean(status.sketch.window) }, status.offsets);
}

async function refresh() {
  try {
    const status = await get("status", {}, 10_000);
    $("login").hidden = true;
    showStatus(status);
    if (!$("answer").hidden) await refreshAnswer(status);
  } catch (error) {
    if (error.status === 401) {
      $("login").hidden = false;
      $("answer").hidden = $("empty").hidden = $("rejections").hidden = true;
      $("login-error").textContent = sessionStorage.getItem("token") ? "That token is wrong." : "";
      showBanner("");
    } else {
      showState("unreachable");
      showBanner("The service does not answer, so what is shown may be out of date.");
    }
  }
}

addEventListener("hashchange", () => wake());
$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  wake();
});

async function poll() {
  for (;;) {
    const pause = new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, POLL_MS);
    });
    if (!document.hidden) await refresh();
    await pause;
  }
}

poll();
