// The keys of every page: `/` goes to its search or filters, and `j` and `k` along its list.

export function handleKeys() {
  document.addEventListener("keydown", (event) => {
    if (!isPlain(event)) return;
    if (event.key === "/") {
      const field = document.querySelector("[data-slash]");
      if (field instanceof HTMLElement) field.focus();
      if (field) event.preventDefault();
    } else if (event.key === "j" || event.key === "k") {
      const rows = [...document.querySelectorAll("a[data-row]")];
      const row = rows[rows.findIndex((row) => row === document.activeElement) + (event.key === "j" ? 1 : -1)];
      if (row instanceof HTMLElement) row.focus();
    }
  });
}

/**
 * Whether it is neither typing nor one of the browser's own keys.
 * @param {KeyboardEvent} event
 */
export function isPlain({ target, ctrlKey, metaKey, altKey }) {
  return !(ctrlKey || metaKey || altKey || (target instanceof Element && target.matches("input, textarea, select")));
}
