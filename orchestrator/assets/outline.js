// Which row of the viewer shows what: a step's heading, a group's, or a line. Folded lines have no row.

/**
 * @typedef {{ index: number, name: string, status: string, durationMs: number | null, error: string | null,
 *   tolerated?: boolean, parent?: number | null, line: number }} Step `line` is the first that follows it.
 * @typedef {[index: number, parent: number | null][]} Order A job's rows, in the order in which they run.
 * @typedef {{ line: number, kind: "group" | "endgroup" | "error" }} Mark
 * @typedef {{ step: Step, outer: string[], isOpen: boolean, isEmpty: boolean }
 *   | { line: number, isOpen?: boolean, isInGroup?: boolean }} Row A line with `isOpen` begins a group.
 * @typedef {{ start: number, first: Row }} Stretch Rows from `start` on; those of lines count on from `first`.
 */

/** Deeper than actions nest. It also ends a circle of parents, which only a faulty agent reports. */
const MAX_DEPTH = 10;

export class Outline {
  /** @type {Step[]} In the order in which they began. */
  steps = [];
  /** @type {Map<number, Mark["kind"]>} In the order of their lines. */
  marks = new Map();
  total = 0;
  rows = 0;
  /** @type {Map<string, boolean>} What the reader has opened or folded. */
  #choices = new Map();
  /** @type {Stretch[]} */
  #stretches = [];

  /**
   * Steps that wrote nothing share their line with the next, and an index does not tell which came first.
   * @param {Step[]} steps
   * @param {Order} order
   */
  takeSteps(steps, order) {
    const known = new Map(order.map(([index, parent], place) => [index, { parent, place }]));
    this.steps = steps
      .map((step) => ({ ...step, place: 0, ...known.get(step.index) }))
      .sort((one, other) => one.line - other.line || one.place - other.place);
  }

  /** After any change. */
  lay() {
    [this.#stretches, this.rows] = [[], 0];
    const marks = [...this.marks].filter(([line, kind]) => kind !== "error" && line <= this.total);
    const parents = new Set(this.steps.map(({ parent }) => parent));
    let next = 0;
    for (const [step, end] of this.#parts()) {
      const from = next;
      while (next < marks.length && marks[next][0] < end) next++;
      const outer = this.#outer(step);
      if (!outer.every((step) => this.#isOpen(step))) continue;
      const [isOpen, isEmpty] = [this.#isOpen(step), end <= step.line && !parents.has(step.index)];
      this.#add({ step, outer: outer.map(({ name }) => name), isOpen, isEmpty }, 1);
      if (isOpen) this.#layLines(step.line, end, marks.slice(from, next));
    }
  }

  /**
   * @param {number} row
   * @returns {Row}
   */
  at(row) {
    let [low, high] = [0, this.#stretches.length - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (this.#stretches[middle].start <= row) low = middle;
      else high = middle - 1;
    }
    const { start, first } = this.#stretches[low];
    return "line" in first ? { ...first, line: first.line + row - start } : first;
  }

  /**
   * Or that of what hides it.
   * @param {number} line
   */
  rowOfLine(line) {
    const index = this.#stretches.findLastIndex(({ first }) => ("line" in first ? first : first.step).line <= line);
    if (index < 0) return 0;
    const { start, first } = this.#stretches[index];
    const last = (this.#stretches[index + 1]?.start ?? this.rows) - 1;
    return "line" in first ? Math.min(start + line - first.line, last) : start;
  }

  /**
   * Opens the actions that hide it, and returns its row, or -1 for one that has not begun.
   * @param {number} index
   */
  revealStep(index) {
    const step = this.steps.find((step) => step.index === index);
    if (step) this.#outer(step).forEach(({ index }) => this.#choices.delete(`step ${index}`));
    this.lay();
    return this.#stretches.find(({ first }) => "step" in first && first.step.index === index)?.start ?? -1;
  }

  /** Keeps the group that is being written open when it ends. */
  holdOpen() {
    const [line, kind] = [...this.marks].findLast(([, kind]) => kind !== "error") ?? [];
    if (kind === "group" && !this.#choices.has(`group ${line}`)) this.#choices.set(`group ${line}`, true);
  }

  /** @param {Row} row */
  toggle(row) {
    this.#choices.set("step" in row ? `step ${row.step.index}` : `group ${row.line}`, !row.isOpen);
    this.lay();
  }

  /**
   * Opens what hides it, and returns its row.
   * @param {number} line
   */
  reveal(line) {
    for (let depth = 0; depth < MAX_DEPTH + 2; depth++) {
      const row = this.at(this.rowOfLine(line));
      if (row.isOpen !== false) break;
      this.toggle(row);
    }
    return this.rowOfLine(line);
  }

  /** In the first and innermost step that failed the job: the first line that reads as an error, or else its last. */
  firstError() {
    const failed = this.#parts().filter(([step]) =>
      [...this.#outer(step), step].every(({ status, tolerated }) => status === "failed" && !tolerated)
    );
    const [step, end] = failed.find(([step]) => !failed.some(([inner]) => inner.parent === step.index)) ?? [];
    if (!step || !end) return null;
    const marked = [...this.marks].find(([line, kind]) => kind === "error" && line >= step.line && line < end);
    return { step, line: marked?.[0] ?? (end > step.line ? end - 1 : null) };
  }

  /** @param {Step} step */
  #isOpen({ index }) {
    return this.#choices.get(`step ${index}`) ?? true;
  }

  /**
   * The composite actions that it is within, the outermost first.
   * @param {Step} step
   */
  #outer({ parent }) {
    const outer = [];
    while (typeof parent === "number" && outer.length < MAX_DEPTH) {
      const step = this.steps.find(({ index }) => index === parent);
      if (step) outer.unshift(step);
      parent = step?.parent;
    }
    return outer;
  }

  /** @returns {[Step, number][]} Each step, and the line before which it ends. */
  #parts() {
    const setUp = { index: -1, name: "Set up", status: "", durationMs: null, error: null, line: 1 };
    const steps = (this.steps[0]?.line ?? this.total + 1) > 1 ? [setUp, ...this.steps] : this.steps;
    return steps.map((step, place) => [step, Math.min(steps[place + 1]?.line ?? Infinity, this.total + 1)]);
  }

  /**
   * As on GitHub groups do not nest: the next one ends the last, and so does its step's end.
   * @param {number} line
   * @param {number} end
   * @param {[number, Mark["kind"]][]} marks
   */
  #layLines(line, end, marks) {
    marks.forEach(([at, kind], place) => {
      this.#add({ line }, at - line);
      line = at + 1;
      if (kind !== "group") return;
      const close = marks[place + 1]?.[0];
      // One that was never closed is being written, or is where its step broke off.
      const isOpen = this.#choices.get(`group ${at}`) ?? close === undefined;
      this.#add({ line: at, isOpen }, 1);
      if (isOpen) this.#add({ line, isInGroup: true }, (close ?? end) - line);
      line = close ?? end;
    });
    this.#add({ line }, end - line);
  }

  /**
   * @param {Row} first
   * @param {number} count
   */
  #add(first, count) {
    if (count <= 0) return;
    this.#stretches.push({ start: this.rows, first });
    this.rows += count;
  }
}
