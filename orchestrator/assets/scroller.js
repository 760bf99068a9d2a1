// Scrolls through more pixels than a browser lets an element have.
//
// The scroll bar stands for the whole length. A short movement of it moves the content just as far, and the bar is
// put in its right place once it rests.

/** Firefox gives up at about 17 million, and loses precision before that. */
const MAX_HEIGHT = 4_000_000;
/** At either end, bar and content move alike, so that both arrive there together. */
const EDGE = 100_000;

export class Scroller {
  #box;
  #spacer;
  #onScroll;
  #length = 0;
  /** Where the bar was last seen. */
  #bar = 0;
  /** How far the content is scrolled. */
  offset = 0;

  /**
   * @param {HTMLElement} box
   * @param {HTMLElement} spacer
   * @param {(distance: number) => void} onScroll Only for what the reader does.
   */
  constructor(box, spacer, onScroll) {
    this.#box = box;
    this.#spacer = spacer;
    this.#onScroll = onScroll;
    let timer = 0;
    box.addEventListener("scroll", () => {
      this.notice();
      clearTimeout(timer);
      if (this.#length > MAX_HEIGHT) timer = setTimeout(() => (this.moveTo(this.offset), onScroll(0)), 200);
    }, { passive: true });
  }

  get height() {
    return this.#box.clientHeight;
  }

  get end() {
    return Math.max(0, this.#length - this.height);
  }

  /** What to take from a place in the content to get its place in the spacer. */
  get shift() {
    return this.offset - this.#bar;
  }

  /** Takes in what the reader has scrolled, of which the event may not have come yet. */
  notice() {
    const bar = this.#box.scrollTop;
    const distance = bar - this.#bar;
    if (!distance) return;
    const [barEnd, isLeap] = [this.#box.scrollHeight - this.height, Math.abs(distance) > 2 * this.height];
    const isAtEdge = bar <= 0 || bar >= barEnd - 1;
    const offset = isLeap || isAtEdge ? convert(bar, barEnd, this.end) : this.offset + distance;
    [this.#bar, this.offset] = [bar, Math.max(0, Math.min(offset, this.end))];
    this.#onScroll(distance);
  }

  /** @param {number} length */
  resize(length) {
    if (length === this.#length) return;
    const hasShrunk = length < this.#length;
    this.#length = length;
    this.#spacer.style.height = `${Math.min(length, MAX_HEIGHT)}px`;
    if (hasShrunk) this.moveTo(this.offset);
  }

  /** @param {Element} part */
  showSideways(part) {
    const right = part.getBoundingClientRect().right - this.#box.getBoundingClientRect().left + this.#box.scrollLeft;
    this.#box.scrollLeft = right < this.#box.clientWidth ? 0 : right - this.#box.clientWidth * 0.7;
  }

  /** @param {number} offset */
  moveTo(offset) {
    this.offset = Math.max(0, Math.min(offset, this.end));
    this.#box.scrollTop = convert(this.offset, this.end, this.#box.scrollHeight - this.height);
    this.#bar = this.#box.scrollTop;
  }
}

/**
 * A place on one scale as that on another.
 * @param {number} place
 * @param {number} end
 * @param {number} otherEnd
 */
function convert(place, end, otherEnd) {
  if (place <= EDGE) return place;
  if (place >= end - EDGE) return otherEnd - (end - place);
  return EDGE + (place - EDGE) * (otherEnd - 2 * EDGE) / (end - 2 * EDGE);
}
