// What every module needs of the page.

/** Where the dashboard begins, below whatever prefix a proxy has given it. */
export const root = new URL("../../", import.meta.url);

/**
 * @template {Element} T
 * @param {ParentNode} parent
 * @param {string} selector
 * @param {{ new (): T }} kind
 * @returns {T}
 */
export function find(parent, selector, kind) {
  const found = parent.querySelector(selector);
  if (!(found instanceof kind)) throw new Error(`the page has no ${selector}`);
  return found;
}

/**
 * Strings among `children` become text, never markup.
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} name One of the page's symbols. */
export function icon(name) {
  const [svg, use] = ["svg", "use"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("class", `icon ${name}`);
  use.setAttribute("href", `#icon-${name}`);
  svg.append(use);
  return svg;
}

/**
 * Calls the API with the session's cookie. A refusal is thrown in the orchestrator's own words.
 * @param {string} method
 * @param {string} route Below `api/v1/`.
 * @param {{ body?: unknown, signal?: AbortSignal }} [options]
 * @returns {Promise<unknown>}
 */
export async function api(method, route, { body, signal } = {}) {
  const headers = { "X-CSRF-Token": document.body.dataset.csrf ?? "" };
  const request = { method, headers, signal, body: body === undefined ? undefined : JSON.stringify(body) };
  const response = await fetch(new URL(`api/v1/${route}`, root), request).catch(() => {
    throw new Error("The orchestrator cannot be reached.");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok) throw new Error(answer?.detail ?? `The orchestrator answers ${response.status}.`);
  return answer;
}

/** @param {string} message Empty to take the last one away. */
export function complain(message) {
  const problem = find(document, "#problem", HTMLElement);
  find(problem, "p", HTMLElement).textContent = message;
  problem.hidden = !message;
}

/** @param {number} milliseconds */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
