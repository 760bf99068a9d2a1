// Sends a form with `data-api="METHOD route"` to the API, as JSON.
//
// In the route and in `data-open`, `{name}` stands for a field of the form and of the answer. A field named `a.b` is
// sent as `b` in `a`. `data-reveal` names the dialog that shows the answer's fields, for what can be seen only once.
// A form that takes a secret has `method="post"`, so that without this script it stays out of the address.

import { refresh } from "./live.js";
import { api, find, root } from "./page.js";

/** @typedef {Record<string, unknown>} Fields */

export function handleForms() {
  document.addEventListener("submit", (event) => {
    const form = event.target;
    if (!(form instanceof HTMLFormElement)) return;
    if (form.dataset.api) {
      event.preventDefault();
      submit(form);
    } else if (form.hasAttribute("data-filters")) {
      event.preventDefault();
      filter(form);
    }
  });
  const problem = find(document, "#problem", HTMLElement);
  find(problem, "#dismiss", HTMLElement).addEventListener("click", () => problem.hidden = true);
  document.addEventListener("change", ({ target }) => {
    if (target instanceof HTMLSelectElement && target.form?.hasAttribute("data-filters")) filter(target.form);
  });
  document.addEventListener("click", ({ target }) => {
    const button = target instanceof Element ? target.closest("[data-copy]") : null;
    if (button?.previousElementSibling) copy(button.previousElementSibling, button);
  });
}

/** @param {HTMLFormElement} form */
function filter(form) {
  const given = [...new FormData(form)].map(([name, value]) => [name, String(value)]).filter(([, value]) => value);
  location.assign(`${location.pathname}${given.length ? "?" : ""}${new URLSearchParams(given)}`);
}

/** @param {HTMLFormElement} form */
async function submit(form) {
  const { api: request = "", confirm: question, open, reveal } = form.dataset;
  if (form.ariaBusy === "true" || (question && !confirm(question))) return;
  const [method, route] = request.split(" ");
  const fields = read(form);
  const problem = find(document, "#problem", HTMLElement);
  problem.hidden = true;
  form.ariaBusy = "true";
  try {
    const body = method === "DELETE" ? undefined : fields;
    const answer = /** @type {Fields} */ (await api(method, fill(route, fields), { body }) ?? {});
    if (reveal) await show(find(document, `#${reveal}`, HTMLDialogElement), answer);
    if (open) return location.assign(new URL(fill(open, answer), root));
    form.reset();
    refresh();
  } catch (error) {
    const message = error instanceof Error ? error.message : String(error);
    find(problem, "p", HTMLElement).textContent = message[0].toUpperCase() + message.slice(1);
    problem.hidden = false;
  } finally {
    form.ariaBusy = null;
  }
}

/**
 * An empty field is left out, unless it is `data-always`.
 * @param {HTMLFormElement} form
 */
function read(form) {
  /** @type {Fields} */
  const fields = {};
  /** @type {NodeListOf<HTMLInputElement>} */
  const inputs = form.querySelectorAll("[name]");
  for (const input of inputs) {
    const typed = input.hasAttribute("data-json") ? JSON.parse(input.value) : input.value;
    const value = input.type === "checkbox" ? input.checked : typed;
    if (value === "" && !input.hasAttribute("data-always")) continue;
    const [, outer, inner] = input.name.match(/^(\w+)\.(.*)$/s) ?? [];
    if (outer) fields[outer] = { .../** @type {Fields} */ (fields[outer]), [inner]: value };
    else fields[input.name] = value;
  }
  return fields;
}

/**
 * @param {string} template
 * @param {Fields} fields
 */
function fill(template, fields) {
  return template.replace(/\{(\w+)\}/g, (_, name) => encodeURIComponent(String(fields[name])));
}

/**
 * Until it is closed, which also takes the answer off the page.
 * @param {HTMLDialogElement} dialog
 * @param {Fields} answer
 */
async function show(dialog, answer) {
  const places = [...dialog.querySelectorAll("[data-field]")];
  places.forEach((place) => place.textContent = String(answer[place.getAttribute("data-field") ?? ""]));
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
  places.forEach((place) => place.textContent = "");
}

/**
 * Over plain HTTP there is no clipboard, and the text is left selected.
 * @param {Element} source
 * @param {Element} button
 */
async function copy(source, button) {
  getSelection()?.selectAllChildren(source);
  const isCopied = await navigator.clipboard?.writeText(source.textContent ?? "").then(() => true, () => false);
  button.textContent = isCopied ? "Copied" : "Selected";
  setTimeout(() => button.textContent = "Copy", 2_000);
}
