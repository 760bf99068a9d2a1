// Searches the whole log on the server, and steps through the lines that match.

import { isPlain } from "./keys.js";
import { api, find } from "./page.js";

const TYPING_REST_MS = 200;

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
      // A log that is still being written may have a match by now.
      if (this.#field.value.toLowerCase() !== this.sought || !this.#lines.length) this.#start();
      else this.#step(shiftKey ? -1 : 1);
    });
    find(panel, "#previous", HTMLElement).addEventListener("click", () => this.#step(-1));
    find(panel, "#next", HTMLElement).addEventListener("click", () => this.#step(1));
    document.addEventListener("keydown", (event) => {
      if (isPlain(event) && event.key.toLowerCase() === "n") this.#step(event.shiftKey ? -1 : 1);
    });
  }

  /** For another log. */
  forget() {
    this.#field.value = "";
    this.#start();
  }

  async #start() {
    [this.sought, this.#lines, this.#next, this.#place] = [this.#field.value.toLowerCase(), [], null, 0];
    this.#request.abort();
    this.#count.value = "";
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
    this.#count.value = "Searching…";
    try {
      const query = new URLSearchParams({ q: this.sought, from });
      const answer = await api("GET", `${this.#route()}&${query}`, { signal });
      const { items, next } = /** @type {{ items: number[], next: string | null }} */ (answer);
      [this.#lines, this.#next] = [[...this.#lines, ...items], next];
      return true;
    } catch (error) {
      if (!signal.aborted) this.#count.value = error instanceof Error ? error.message : "";
      return false;
    }
  }

  #report() {
    const count = `${this.#lines.length.toLocaleString()}${this.#next ? "+" : ""}`;
    this.#count.value = this.#lines.length ? `${this.#place + 1} of ${count}` : "No match";
    this.#show(this.#lines[this.#place] ?? null);
  }
}
