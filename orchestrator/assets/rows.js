// One row of the log as elements.

import { colour } from "./ansi.js";
import { element, icon } from "./page.js";
import { duration } from "./times.js";

const COMMAND = /^(?:::(group|error|warning|notice)(?: [^]*?)?::|##\[(group|error|warning|notice)(?: [^\]]*)?\])/;
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

/** @param {{ step: import("./outline.js").Step, outer: string[], isOpen: boolean, isEmpty: boolean }} row */
export function stepRow({ step: { name, status, durationMs, error, tolerated }, outer, isOpen, isEmpty }) {
  const button = fold(isOpen, ...(status ? [icon(status)] : []));
  button.prepend(...outer.map(() => element("span", "indent")));
  if (outer.length) button.append(element("span", "outer", `${outer.join(" › ")} › `));
  button.append(element("span", "name", name));
  button.disabled = isEmpty;
  const why = `${error ?? ""}${tolerated ? ", which is allowed" : ""}`;
  button.append(element("span", "unseen", ` ${status}`), element("span", "why", why));
  if (durationMs !== null) button.append(element("span", "took", duration(durationMs)));
  return element("div", "row step", button);
}

/**
 * @param {{ line: number, isOpen?: boolean, isInGroup?: boolean }} row
 * @param {import("./lines.js").Line | undefined} line Nothing while it is on its way.
 * @param {string} sought
 */
export function lineRow({ line: number, isOpen, isInGroup }, line, sought) {
  // Numbers and times are drawn by the style sheet, so that copied text has none.
  const link = element("a", "number");
  link.href = `#L${number}`;
  link.tabIndex = -1;
  link.ariaLabel = `Line ${number}`;
  link.dataset.number = String(number);
  const row = element("div", isInGroup ? "row line grouped" : "row line", link);
  row.dataset.line = String(number);
  if (!line) return row;

  link.dataset.time = CLOCK.format(new Date(line.timestamp));
  const [command = "", name, older] = line.text.match(COMMAND) ?? [];
  const level = (name ?? older) === "group" ? "" : name ?? older;
  const data = line.text.slice(command.length).replace(/(%0D)?%0A/g, " ↵ ");
  const message = (older ? data.replaceAll("%3B", ";").replaceAll("%5D", "]") : data).replaceAll("%25", "%");
  const nodes = colour(level || isOpen !== undefined ? message : line.text, sought);
  if (level) {
    row.classList.add(level);
    nodes.unshift(element("b", "", `${level[0].toUpperCase()}${level.slice(1)}: `));
  }
  const text = element("span", "text", ...nodes);
  row.append(isOpen === undefined ? text : fold(isOpen, text));
  return row;
}

/**
 * @param {boolean} isOpen
 * @param {...Node} children
 */
function fold(isOpen, ...children) {
  const button = element("button", "fold", icon("chevron"), ...children);
  button.ariaExpanded = String(isOpen);
  return button;
}
