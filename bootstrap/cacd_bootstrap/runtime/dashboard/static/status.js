// Says whether the page is live, and if not, why not and how old its figures are.

import { $, setText } from "./dom.js";
import { clock, duration } from "./format.js";
import { offerToken, token } from "./token.js";

const WORDS = {
  live: ["Live"],
  locked: ["Token needed"],
  gone: ["Coordinator gone", "The coordinator is gone."],
  frozen: ["No answer", "The coordinator does not answer: it is frozen, or cut off from here."],
  standby: ["Standby", "This is not the leader. Only a leader's dashboard has live figures."],
  broken: ["Error", "The dashboard cannot show the coordinator's answer."],
};
const NOT_A_TOKEN =
  "That is not a dashboard token, which starts with “view-”. The admin token is never used here.";
const WRONG_TOKEN = "The coordinator does not accept this token. Get its current one as above.";

let lastLive = null; // by this machine's clock, which may differ from the coordinator's

export function setUpStatus(retry) {
  $("#unlock").addEventListener("submit", (event) => {
    event.preventDefault();
    const taken = offerToken($("#token").value);
    $("#token").value = "";
    setText($("#token-error"), taken ? "" : NOT_A_TOKEN);
    if (taken) retry();
  });
  setInterval(showAge, 1000);
}

export function showStatus({ status, cause = "", open }) {
  const [label, title] = WORDS[status];
  const newlyLocked = status === "locked" && $("#unlock").hidden;
  if (status === "live") lastLive = Date.now() / 1000;
  $("#loading").hidden = true;
  document.body.dataset.status = status;
  document.title = status === "live" ? `cacd · ${location.host}` : `${label} · cacd`;
  setText($("#status"), label);

  $("#banner").hidden = !title;
  setText($("#banner-title"), title ?? "");
  setText($("#banner-cause"), cause);
  showAge();

  $("#board").hidden = status === "locked" || lastLive === null;
  $("#unlock").hidden = status !== "locked";
  if (newlyLocked) $("#token").focus();
  if (status === "live") setText($("#token-error"), "");
  else if (status === "locked" && !$("#token-error").textContent) explainRefusal(cause, open);
}

function explainRefusal(cause, open) {
  if (token()) setText($("#token-error"), WRONG_TOKEN);
  else if (open) setText($("#token-error"), cause);
}

function showAge() {
  if ($("#banner").hidden) return;
  const age = duration(Date.now() / 1000 - lastLive);
  const old = lastLive ? `What you see is old: from ${clock(lastLive)}, ${age} ago. ` : "";
  const calm = "This page keeps trying. Traffic between peers needs no coordinator.";
  setText($("#banner-age"), old + calm);
}
