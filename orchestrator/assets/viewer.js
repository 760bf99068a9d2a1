// The log viewer. It draws only the rows that can be seen, and follows the end until the reader scrolls up.

import { isPlain } from "./keys.js";
import { Lines } from "./lines.js";
import { Outline } from "./outline.js";
import { find } from "./page.js";
import { lineRow, stepRow } from "./rows.js";
import { Scroller } from "./scroller.js";
import { Search } from "./search.js";
import { watchSelection, withSelection } from "./selection.js";

/** As in the style sheet. */
const ROW_HEIGHT = 22;
const SPARE_ROWS = 12;

/**
 * Lines go by their numbers, so one that comes twice is still shown once.
 * @typedef {{ type: "log", jobId: string, attempt: number, total: number, ended: number, done: boolean,
 *   lines: import("./lines.js").Line[], marks: import("./outline.js").Mark[],
 *   steps: import("./outline.js").Step[] | null, order: import("./outline.js").Order | null }} Frame
 */

export class Viewer {
  #panel;
  #job;
  #rows;
  #scroller;
  #search;
  #attempt = 0;
  #outline = new Outline();
  #lines;
  /** @type {Map<string, { model: unknown[], node: HTMLElement }>} What is drawn, and from what. */
  #drawn = new Map();
  #isFollowing = true;
  #isDone = false;
  /** Until the first frame has said what there is, and then while a link's line has not come. */
  #isOpening = true;
  #isDrawDue = false;
  /** Until the match that was stepped to has been drawn, and so can be brought into view. */
  #isMatchDue = false;
  /** @type {number | null} */
  #target = null;

  /** @param {HTMLElement} panel */
  constructor(panel) {
    this.#panel = panel;
    this.#job = panel.dataset.job;
    this.#lines = this.#newLines();
    this.#rows = find(panel, ".rows", HTMLElement);
    const box = find(panel, ".scroll", HTMLElement);
    this.#scroller = new Scroller(box, find(panel, ".spacer", HTMLElement), (distance) => {
      if (distance) this.#isFollowing = this.#scroller.offset >= this.#scroller.end - (distance > 0 ? ROW_HEIGHT : 0);
      this.#drawSoon();
    });
    this.#search = new Search(panel, () => this.#route("search"), (line) => this.#showLine(line));
    new ResizeObserver(() => {
      panel.style.setProperty("--view-width", `${box.clientWidth}px`);
      this.#drawSoon();
    }).observe(box);
    // At once, or a busy log would have pulled the view down again before it had moved.
    box.addEventListener("wheel", ({ deltaY }) => deltaY < 0 && this.#scroller.end && this.#follow(false), {
      passive: true,
    });
    this.#rows.addEventListener("click", (event) => this.#click(event));
    watchSelection(box, () => this.#follow(false));
    addEventListener("hashchange", () => this.#goToLink());

    const times = find(panel, "#timestamps", HTMLElement);
    times.addEventListener("click", () => times.ariaPressed = String(panel.classList.toggle("timed")));
    find(panel, "#follow", HTMLElement).addEventListener("click", () => this.#follow(!this.#isFollowing));
    document.addEventListener("keydown", (event) => {
      const isScrolling = /^(Page|Arrow|Home|End)/.test(event.key) && event.target === document.body;
      if (isScrolling || event.key === "Escape") box.focus();
      if (/^(Home|End)$/.test(event.key) && !event.shiftKey && !event.altKey && box.contains(document.activeElement)) {
        // At once: the browser would glide there, and stop short if the bar were put right meanwhile.
        event.preventDefault();
        this.#scroller.moveTo(event.key === "End" ? Infinity : 0);
        this.#follow(event.key === "End");
      }
      if (isPlain(event) && event.key === "t") times.click();
      if (isPlain(event) && event.key === "f") this.#follow(!this.#isFollowing);
    });
    // The same link a second time changes no address.
    document.addEventListener("click", ({ target }) => {
      const link = target instanceof Element ? target.closest("a[data-row]") : null;
      if (link instanceof HTMLAnchorElement && link.href === location.href) this.#goToLink();
    });
  }

  /** Where a new socket is to go on. */
  cursor() {
    return `&resume=${this.#attempt}&line=${this.#lines.ended + 1}`;
  }

  /** @param {Frame} frame */
  take({ jobId, attempt, total, ended, done, lines, marks, steps, order }) {
    if (jobId !== this.#job || attempt < this.#attempt) return;
    if (attempt > this.#attempt) {
      // The address of a line has its attempt, which this socket does not know of.
      if (this.#attempt && new URLSearchParams(location.search).has("attempt")) return location.reload();
      if (this.#attempt) this.#search.forget();
      this.#attempt = attempt;
      [this.#outline, this.#lines] = [new Outline(), this.#newLines()];
    }
    this.#lines.take(lines, ended);
    if (marks.length && !this.#isFollowing) this.#outline.holdOpen();
    marks.forEach(({ line, kind }) => this.#outline.marks.set(line, kind));
    if (steps) this.#outline.takeSteps(steps, order ?? []);
    [this.#outline.total, this.#isDone] = [total, done];
    this.#outline.lay();
    this.#search.grow(total);
    if (this.#isOpening) {
      this.#isOpening = !(location.hash ? this.#goToLink() : this.#goToError()) && !done;
      this.#draw();
    }
    this.#drawSoon();
  }

  #newLines() {
    return new Lines(this.#route("lines"), () => this.#drawSoon());
  }

  /** @param {string} name */
  #route(name) {
    return `jobs/${this.#job}/log/${name}?attempt=${this.#attempt}`;
  }

  /** Tells whether there is nothing more to wait for. */
  #goToLink() {
    const [, kind, number] = location.hash.match(/^#(L|step-)(\d+)$/) ?? [];
    const row = kind === "step-" ? this.#outline.revealStep(Number(number)) : -1;
    if (kind === "L" && Number(number) <= this.#outline.total) this.#showLine(Number(number));
    else if (row >= 0) this.#showRow(row, 0);
    else return !kind;
    return true;
  }

  #goToError() {
    const error = this.#isDone && this.#panel.dataset.status === "failed" ? this.#outline.firstError() : null;
    document.querySelector(`#steps [href="#step-${error?.step.index}"]`)?.scrollIntoView({ block: "nearest" });
    if (error?.line) this.#showLine(error.line);
    else if (error) this.#showRow(this.#outline.revealStep(error.step.index), 0.4);
    return true;
  }

  /** @param {number | null} line */
  #showLine(line) {
    [this.#target, this.#isMatchDue] = [line, Boolean(this.#search.sought)];
    if (line && this.#outline.rows) this.#showRow(this.#outline.reveal(line), 0.4);
    this.#drawSoon();
  }

  /**
   * @param {number} row
   * @param {number} depth How far down the view, from 0 to 1.
   */
  #showRow(row, depth) {
    this.#scroller.resize(this.#outline.rows * ROW_HEIGHT);
    this.#scroller.moveTo((row - Math.floor(depth * this.#scroller.height / ROW_HEIGHT)) * ROW_HEIGHT);
    this.#follow(false);
  }

  /** @param {boolean} isFollowing */
  #follow(isFollowing) {
    this.#isFollowing = isFollowing;
    this.#drawSoon();
  }

  /** @param {MouseEvent} event */
  #click(event) {
    const control = event.target instanceof Element ? event.target.closest("a, button") : null;
    const node = control?.closest(".row");
    if (!(node instanceof HTMLElement) || event.ctrlKey || event.metaKey) return;
    if (control instanceof HTMLAnchorElement) {
      event.preventDefault();
      // With its attempt, so that the link still holds after a retry.
      const query = new URLSearchParams(location.search);
      query.set("attempt", String(this.#attempt));
      history.replaceState(null, "", `?${query}${control.hash}`);
      this.#target = Number(node.dataset.line);
    } else {
      this.#outline.toggle(this.#outline.at(Number(node.dataset.row)));
    }
    this.#follow(false);
  }

  #drawSoon() {
    if (this.#isDrawDue) return;
    this.#isDrawDue = true;
    requestAnimationFrame(() => {
      this.#isDrawDue = false;
      this.#draw();
    });
  }

  #draw() {
    const [scroller, outline] = [this.#scroller, this.#outline];
    scroller.notice();
    scroller.resize(outline.rows * ROW_HEIGHT);
    if (this.#isFollowing) scroller.moveTo(scroller.end);
    const top = Math.max(0, Math.floor(scroller.offset / ROW_HEIGHT) - SPARE_ROWS);
    const bottom = Math.ceil((scroller.offset + scroller.height) / ROW_HEIGHT) + SPARE_ROWS;
    const [first, last] = this.#isFollowing ? [top, bottom] : withSelection(top, bottom);
    const end = Math.min(outline.rows, last);
    const focused = document.activeElement?.closest(".row")?.getAttribute("data-row");

    const drawn = new Map(Array.from({ length: Math.max(0, end - first) }, (_, place) => this.#row(first + place)));
    for (const [key, { node }] of this.#drawn) if (drawn.get(key)?.node !== node) node.remove();
    // Rows that stay are not moved, which would cost the reader's selection.
    let next = this.#rows.firstChild;
    for (const { node } of drawn.values()) {
      if (node === next) next = node.nextSibling;
      else this.#rows.insertBefore(node, next);
    }
    this.#drawn = drawn;
    this.#rows.style.top = `${first * ROW_HEIGHT - scroller.shift}px`;
    const button = this.#rows.querySelector(`[data-row="${focused}"] button`);
    if (button instanceof HTMLElement) button.focus({ preventScroll: true });
    const match = this.#isMatchDue ? this.#rows.querySelector(".target mark") : null;
    if (match) scroller.showSideways(match);
    this.#isMatchDue &&= !match;

    this.#panel.style.setProperty("--digits", String(Math.max(3, String(outline.total).length)));
    this.#panel.dataset.state = outline.rows ? (this.#isDone ? "done" : "live") : this.#isDone ? "empty" : "waiting";
    find(this.#panel, "#follow", HTMLElement).ariaPressed = String(this.#isFollowing);
  }

  /**
   * @param {number} index
   * @returns {[string, { model: unknown[], node: HTMLElement }]}
   */
  #row(index) {
    const row = this.#outline.at(index);
    const line = "line" in row ? this.#lines.get(row.line) : undefined;
    const key = "line" in row ? `line ${row.line}` : `step ${row.step.index}`;
    const model = [JSON.stringify(row), line?.text, this.#search.sought];
    const known = this.#drawn.get(key);
    const node = known?.model.every((part, place) => part === model[place])
      ? known.node
      : "line" in row
      ? lineRow(row, line, this.#search.sought)
      : stepRow(row);
    node.dataset.row = String(index);
    node.classList.toggle("target", "line" in row && row.line === this.#target);
    return [key, { model, node }];
  }
}
