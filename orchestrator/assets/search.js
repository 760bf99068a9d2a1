// Searches the whole log on the server, and steps through the lines that match.

import { isPlain } from "./keys.js";
import { api, find } from "./page.js";

const TYPING_REST_MS = 200;
const GROWTH_REST_MS = 1_000;

export class Search {
  #field;
  #count;
  #route;
  #show;
  /** @type {number[]} */
  #lines = [];
  /** @type {string | null} Where the matches go on. */
  #next = null;
  #place = 0;
  /** How many lines the log has, and had when it was last searched. */
  #total = 0;
  #searched = 0;
  #isFetching = false;
  #growthTimer = 0;
  #request = new AbortController();
  /** In lower case. */
  sought = "";

  /**
   * @param {HTMLElement} panel
   * @param {() => string} route
   * @param {(line: number | null) => void} show
   */
  constructor(panel, route, show) {
    this.#field = find(panel, "input[type=search]", HTMLInputElement);
    this.#count = find(panel, "output", HTMLOutputElement);
    this.#route = route;
    this.#show = show;
    let timer = 0;
    this.#field.addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(() => this.#start(), TYPING_REST_MS);
    });
    this.#field.addEventListener("keydown", ({ key, shiftKey }) => {
      if (key !== "Enter") return;
      clearTimeout(timer);
      if (this.#field.value.toLowerCase() !== this.sought || !this.#lines.length) this.#start();
      else this.#step(shiftKey ? -1 : 1);
    });
    find(panel, "#previous", HTMLElement).addEventListener("click", () => this.#step(-1));
    find(panel, "#next", HTMLElement).addEventListener("click", () => this.#step(1));
    document.addEventListener("keydown", (event) => {
      if (isPlain(event) && event.key.toLowerCase() === "n") this.#step(event.shiftKey ? -1 : 1);
    });
  }

  /**
   * Counts the matches in new lines too, and leaves the view where it is.
   * @param {number} total
   */
  grow(total) {
    this.#total = total;
    if (!this.sought) return;
    this.#growthTimer ||= setTimeout(async () => {
      this.#growthTimer = 0;
      if (this.#isFetching) return this.grow(this.#total);
      if (!this.sought || this.#next) return;
      const hadNone = !this.#lines.length;
      if (!await this.#fetch(String(Math.max(this.#searched, (this.#lines.at(-1) ?? 0) + 1)))) return;
      if (hadNone && this.#lines.length) this.#report();
      else this.#showCount();
    }, GROWTH_REST_MS);
  }

  /** For another log. */
  forget() {
    this.#field.value = "";
    this.#start();
  }

  async #start() {
    [this.sought, this.#lines, this.#next, this.#place] = [this.#field.value.toLowerCase(), [], null, 0];
    this.#request.abort();
    this.#count.value = this.sought && "Searching…";
    if (!this.sought) this.#show(null);
    else if (await this.#fetch("1")) this.#report();
  }

  /** @param {number} distance */
  async #step(distance) {
    const last = this.#lines.at(-1);
    if (last === undefined) return;
    if (this.#place + distance >= this.#lines.length && !await this.#fetch(this.#next ?? String(last + 1))) return;
    this.#place = (this.#place + distance + this.#lines.length) % this.#lines.length;
    this.#report();
  }

  /**
   * Tells whether the matches from this line on have come, and are still wanted.
   * @param {string} from
   */
  async #fetch(from) {
    this.#request.abort();
    const { signal } = this.#request = new AbortController();
    [this.#searched, this.#isFetching] = [this.#total, true];
    try {
      const query = new URLSearchParams({ q: this.sought, from });
      const answer = await api("GET", `${this.#route()}&${query}`, { signal });
      const { items, next } = /** @type {{ items: number[], next: string | null }} */ (answer);
      [this.#lines, this.#next] = [[...this.#lines, ...items], next];
      return true;
    } catch (error) {
      if (signal.aborted) return false;
      [this.#count.value, this.#searched] = [error instanceof Error ? error.message : "", Number(from)];
      return false;
    } finally {
      if (signal === this.#request.signal) this.#isFetching = false;
    }
  }

  #report() {
    this.#showCount();
    this.#show(this.#lines[this.#place] ?? null);
  }

  #showCount() {
    const count = `${this.#lines.length.toLocaleString()}${this.#next ? "+" : ""}`;
    this.#count.value = this.#lines.length ? `${this.#place + 1} of ${count}` : "No match";
  }
}
