// Keeps a selection of the log whole, although rows that are out of view are otherwise not drawn.

import { complain } from "./page.js";

const MAX_ROWS = 1_000;
const TOO_LONG = `At most ${MAX_ROWS.toLocaleString("en")} rows can be selected. The raw log has them all.`;

/**
 * @param {HTMLElement} box
 * @param {() => void} onSelect
 */
export function watchSelection(box, onSelect) {
  document.addEventListener("selectionchange", () => {
    if (selectedRows().length && !getSelection()?.isCollapsed) onSelect();
  });
  box.addEventListener("keydown", (event) => {
    if (event.key !== "a" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    complain("Only the rows in view are on the page. The raw log has them all.");
  });
}

/**
 * The rows to draw, so that the selection stays. One that is too long ends, rather than lose lines unnoticed.
 * @param {number} first
 * @param {number} end
 * @returns {[number, number]}
 */
export function withSelection(first, end) {
  const rows = selectedRows();
  const [from, to] = [Math.min(first, ...rows), Math.max(end, ...rows.map((row) => row + 1))];
  if (!rows.length || to - from <= MAX_ROWS) return [from, to];
  if (!getSelection()?.isCollapsed) complain(TOO_LONG);
  getSelection()?.removeAllRanges();
  return [first, end];
}

/** Those in which it begins and ends. */
function selectedRows() {
  const nodes = [getSelection()?.anchorNode, getSelection()?.focusNode];
  const rows = nodes.map((node) => (node instanceof Element ? node : node?.parentElement)?.closest("#log .row"));
  return rows.flatMap((row) => row instanceof HTMLElement ? [Number(row.dataset.row)] : []);
}
