// The tab's one WebSocket. It says when the page has changed, and carries the log.

import { morph } from "./morph.js";
import { root, sleep } from "./page.js";
import { showTimes } from "./times.js";

/** The server sends something three times as often. */
const SILENCE_MS = 45_000;
const REFRESH_REST_MS = 300;
/** A page with `data-follow` keeps a reader at its end who is this near to it. */
const AT_END_PX = 40;

let isStale = false;
let isRefreshing = false;

/**
 * For ever, and each time from where the viewer stands.
 * @param {string} subject The query that names what the page shows.
 * @param {import("./viewer.js").Viewer | null} viewer
 */
export async function connect(subject, viewer) {
  document.addEventListener("visibilitychange", () => isStale && refresh());
  const notice = document.getElementById("offline");
  for (let failures = 0;; failures++) {
    const url = new URL(`live?${subject}${viewer?.cursor() ?? ""}`, root);
    url.protocol = url.protocol.replace("http", "ws");
    await listen(url, (message) => {
      failures = 0;
      notice?.toggleAttribute("hidden", true);
      if (message.type === "changed") refresh();
      if (message.type === "log") viewer?.take(message);
    });
    if (failures > 0) {
      notice?.toggleAttribute("hidden", false);
      // A socket does not tell why it was refused, but the page does if the session has ended.
      refresh();
    }
    await sleep(Math.min(250 * 2 ** failures, 3_000) * (0.5 + Math.random() / 2));
  }
}

/**
 * Until the socket has closed or fallen silent.
 * @param {URL} url
 * @param {(message: { type: "changed" } | import("./viewer.js").Frame) => void} take
 * @returns {Promise<void>}
 */
function listen(url, take) {
  return new Promise((resolve) => {
    const socket = new WebSocket(url);
    const end = () => {
      clearTimeout(timer);
      socket.onmessage = socket.onclose = null;
      socket.close();
      resolve();
    };
    let timer = setTimeout(end, SILENCE_MS);
    socket.onclose = end;
    socket.onmessage = ({ data }) => {
      clearTimeout(timer);
      timer = setTimeout(end, SILENCE_MS);
      take(JSON.parse(data));
    };
  });
}

/** Asks for the page again, and brings its `data-fresh` parts up to date. A hidden tab waits until it is shown. */
export async function refresh() {
  isStale = true;
  if (isRefreshing) return;
  isRefreshing = true;
  while (isStale && !document.hidden) {
    isStale = false;
    const began = performance.now();
    await load().catch(() => {});
    // The dearer a page is, the less often it is asked for.
    await sleep(Math.max(REFRESH_REST_MS, 3 * Math.min(performance.now() - began, 1_000)));
  }
  isRefreshing = false;
}

async function load() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(SILENCE_MS) });
  if (response.redirected || response.status === 404) return location.reload();
  if (!response.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  document.title = fresh.title;
  // Another tab may have signed in anew.
  document.body.dataset.csrf = fresh.body.dataset.csrf;
  const page = document.documentElement;
  const follows = document.querySelector("[data-follow]") && page.scrollHeight - scrollY - innerHeight < AT_END_PX;
  for (const part of document.querySelectorAll("[data-fresh]")) {
    const model = fresh.getElementById(part.id);
    if (model) morph(part, model);
  }
  if (follows) scrollTo({ top: page.scrollHeight });
  showTimes();
}
