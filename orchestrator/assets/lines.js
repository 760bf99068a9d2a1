// The lines of one log that the browser has. Any other is fetched when it is looked at.

import { api, sleep } from "./page.js";

const PAGE = 250;
const MAX_KEPT = 20_000;
const MAX_REQUESTS = 2;

/** @typedef {{ number: number, timestamp: string, text: string }} Line */

export class Lines {
  /** @type {Map<number, Line>} First the one that has gone unused for longest. */
  #kept = new Map();
  /** @type {Set<number>} */
  #pagesOnTheirWay = new Set();
  #route;
  #onArrival;
  /** How many have ended. The one after them may still grow, and comes only over the socket. */
  ended = 0;

  /**
   * @param {string} route
   * @param {() => void} onArrival
   */
  constructor(route, onArrival) {
    this.#route = route;
    this.#onArrival = onArrival;
  }

  /**
   * @param {Line[]} lines
   * @param {number} ended
   */
  take(lines, ended) {
    // If the socket has leapt ahead, what is kept of that line is only its beginning.
    if (ended > this.ended) this.#kept.delete(this.ended + 1);
    this.ended = ended;
    this.#keep(lines);
  }

  /** @param {number} number */
  get(number) {
    const line = this.#kept.get(number);
    this.#kept.delete(number);
    if (line) this.#kept.set(number, line);
    else this.#fetch(Math.floor((number - 1) / PAGE));
    return line;
  }

  /** @param {number} page */
  async #fetch(page) {
    if (this.#pagesOnTheirWay.has(page) || this.#pagesOnTheirWay.size >= MAX_REQUESTS) return;
    this.#pagesOnTheirWay.add(page);
    const ended = this.ended;
    const answer = await api("GET", `${this.#route}&from=${page * PAGE + 1}&limit=${PAGE}`).catch(() => null);
    const lines = /** @type {{ items: Line[] } | null} */ (answer)?.items ?? [];
    const news = lines.filter(({ number }) => !this.#kept.has(number) && number <= Math.max(ended, this.ended + 1));
    this.#keep(news.filter(({ number }) => number <= ended || ended === this.ended));
    if (!news.length) await sleep(1_000);
    this.#pagesOnTheirWay.delete(page);
    this.#onArrival();
  }

  /** @param {Line[]} lines */
  #keep(lines) {
    lines.forEach((line) => this.#kept.set(line.number, line));
    for (const number of this.#kept.keys()) {
      if (this.#kept.size <= MAX_KEPT) break;
      this.#kept.delete(number);
    }
  }
}
