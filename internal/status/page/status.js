// Refreshes the page in place. A reload would end on the browser's error page
// when the gateway restarts, and never come back.
"use strict";

const interval = 2000;

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(2 * interval) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  merge(document.querySelector("main"), fresh.querySelector("main"));
}

// Replaces only what changed, so that an ATR stays selected while it is copied.
function merge(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  const children = [...fresh.childNodes];
  if (shown.cloneNode().isEqualNode(fresh.cloneNode()) && shown.childNodes.length === children.length) {
    [...shown.childNodes].forEach((child, i) => merge(child, children[i]));
  } else {
    shown.replaceWith(fresh);
  }
}

async function tick() {
  if (!document.hidden) {
    const answered = await refresh().then(() => true, () => false);
    document.getElementById("stale").hidden = answered;
  }
  setTimeout(tick, interval);
}

setTimeout(tick, interval);
