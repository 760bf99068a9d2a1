// Sends a form with `data-api="METHOD route"` to the API, as JSON.
//
// In the route and in `data-open`, `{name}` stands for a field of the form and of the answer. A field named `a.b` is
// sent as `b` in `a`. `data-reveal` names the dialog that shows the answer's fields, for what can be seen only once.
// A button with `data-send` adds its value under that name.
// A form that takes a secret has `method="post"`, so that without this script it stays out of the address.

import { refresh } from "./live.js";
import { api, complain, find, root } from "./page.js";

/** @typedef {Record<string, unknown>} Fields */

const MISCLICK_MS = 1_500;

/** Another page has been asked for, and this one's forms no longer say what its reader means. */
let isLeaving = false;

export function handleForms() {
  document.addEventListener("submit", (event) => {
    const form = event.target;
    if (!(form instanceof HTMLFormElement)) return;
    if (form.dataset.api) {
      event.preventDefault();
      submit(form, event.submitter);
    } else if (form.hasAttribute("data-filters")) {
      event.preventDefault();
      filter(form);
    }
  });
  find(document, "#dismiss", HTMLElement).addEventListener("click", () => complain(""));
  document.addEventListener("change", ({ target }) => {
    const form = target instanceof Element ? target.closest("form[data-filters]") : null;
    if (form instanceof HTMLFormElement) filter(form);
  });
  // On the way back, a browser puts the later choice into the filters above the earlier list.
  addEventListener("pageshow", () => {
    isLeaving = false;
    for (const form of document.forms) if (form.hasAttribute("data-filters")) form.reset();
  });
  document.addEventListener("click", ({ target }) => {
    const button = target instanceof Element ? target.closest("[data-copy]") : null;
    if (button?.previousElementSibling) copy(button.previousElementSibling, button);
  });
}

/**
 * What has been filled in of a workflow's inputs goes along.
 * @param {HTMLFormElement} form
 */
function filter(form) {
  if (isLeaving) return;
  isLeaving = true;
  const given = [...new FormData(form)].map(([name, value]) => [name, String(value)]).filter(([, value]) => value);
  /** @type {NodeListOf<HTMLInputElement>} */
  const inputs = document.querySelectorAll("[data-default]");
  for (const { name, type, checked, value, dataset } of inputs) {
    const text = type === "checkbox" ? String(checked) : value;
    if (text !== dataset.default) given.push([name, text]);
  }
  location.assign(`${location.pathname}${given.length ? "?" : ""}${new URLSearchParams(given)}`);
}

/**
 * @param {HTMLFormElement} form
 * @param {HTMLElement | null} button
 */
async function submit(form, button) {
  const { api: request = "", confirm: question, open, reveal } = form.dataset;
  if (isLeaving || form.ariaBusy === "true" || (question && !confirm(question))) return;
  const [method, route] = request.split(" ");
  const fields = read(form);
  if (button instanceof HTMLButtonElement && button.dataset.send) fields[button.dataset.send] = button.value;
  complain("");
  form.ariaBusy = "true";
  try {
    const body = method === "DELETE" ? undefined : fields;
    const answer = /** @type {Fields} */ (await api(method, fill(route, fields), { body }) ?? {});
    if (reveal) await show(find(document, `#${reveal}`, HTMLDialogElement), answer);
    if (open) {
      isLeaving = true;
      return location.assign(new URL(fill(open, answer), root));
    }
    // A second click would hit the button that takes this one's place.
    document.body.classList.add("settling");
    setTimeout(() => document.body.classList.remove("settling"), MISCLICK_MS);
    form.reset();
    refresh();
  } catch (error) {
    const message = error instanceof Error ? error.message : String(error);
    complain(message.charAt(0).toUpperCase() + message.slice(1));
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
  /** @param {string} path */
  const valueAt = (path) => path.split(".").reduce((part, name) => /** @type {Fields} */ (part[name]), fields);
  return template.replace(/\{([\w.]+)\}/g, (_, path) => encodeURIComponent(String(valueAt(path))));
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
