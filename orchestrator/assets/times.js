// Keeps "3m ago" and running durations current, by the orchestrator's clock.

/** How far that is ahead of the browser's. */
const skew = Number(document.body.dataset.now ?? Date.now()) - Date.now();

export function keepTimes() {
  showTimes();
  setInterval(showTimes, 1_000);
}

export function showTimes() {
  for (const time of document.querySelectorAll("time[data-show]")) {
    const moment = new Date(time.getAttribute("datetime") ?? "");
    const age = Date.now() + skew - moment.getTime();
    const text = time.getAttribute("data-show") === "elapsed" ? duration(wholeSeconds(age)) : relative(age);
    if (time.textContent !== text) time.textContent = text;
    if (!time.hasAttribute("title")) time.setAttribute("title", moment.toLocaleString());
  }
}

/**
 * As the command line writes it: `250ms`, `1.5s`, `2m 5s`, `3h 20m` or `4d 2h`.
 * @param {number} milliseconds
 */
export function duration(milliseconds) {
  const seconds = Math.floor(milliseconds / 1_000);
  if (seconds === 0) return `${milliseconds}ms`;
  if (seconds < 60) return `${Math.floor(milliseconds / 100) / 10}s`;
  /** @type {[number, string, number, string]} */
  const [large, name, small, smallName] = seconds < 3_600
    ? [60, "m", 1, "s"]
    : seconds < 86_400
    ? [3_600, "h", 60, "m"]
    : [86_400, "d", 3_600, "h"];
  const rest = Math.floor(seconds % large / small);
  return `${Math.floor(seconds / large)}${name}${rest ? ` ${rest}${smallName}` : ""}`;
}

/** @param {number} age Negative for what is still to come. */
function relative(age) {
  const rounded = duration(wholeSeconds(Math.abs(age))).split(" ")[0];
  return age < -1_000 ? `in ${rounded}` : age < 60_000 ? "just now" : `${rounded} ago`;
}

/** @param {number} milliseconds */
function wholeSeconds(milliseconds) {
  return Math.max(1, Math.floor(milliseconds / 1_000)) * 1_000;
}
