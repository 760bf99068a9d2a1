// Makes a part of the page like a newer rendering of it, and leaves focus, selection and what is being typed alone.

/**
 * @param {Element} part
 * @param {Element} model It is taken apart.
 */
export function morph(part, model) {
  if (part.isEqualNode(model)) return;
  // Whether a `details` is open is the reader's choice, and whether a form is busy is its script's.
  for (const name of new Set([...part.getAttributeNames(), ...model.getAttributeNames()])) {
    const value = model.getAttribute(name);
    if (name === "open" || name === "aria-busy" || value === part.getAttribute(name)) continue;
    if (value === null) part.removeAttribute(name);
    else part.setAttribute(name, value);
  }

  const wanted = [...model.childNodes];
  const ids = new Set(wanted.map(idOf));
  /** @type {Map<string, ChildNode>} */
  const named = new Map();
  for (const child of [...part.childNodes].filter(idOf)) {
    if (ids.has(idOf(child))) named.set(idOf(child), child);
    else child.remove();
  }
  let next = part.firstChild;
  for (const child of wanted) {
    const isAlike = next?.nodeName === child.nodeName && !idOf(next);
    const kept = idOf(child) ? named.get(idOf(child)) : isAlike ? next : null;
    if (kept instanceof Element && child instanceof Element) morph(kept, child);
    else if (kept && kept.nodeValue !== child.nodeValue) kept.nodeValue = child.nodeValue;
    if (kept && kept === next) next = next.nextSibling;
    else part.insertBefore(kept ?? child, next);
  }
  while (next) {
    const surplus = next;
    next = next.nextSibling;
    surplus.remove();
  }
}

/** @param {Node} node */
function idOf(node) {
  // Not `id`, which in a form is the field of that name.
  return node instanceof Element ? node.getAttribute("id") ?? "" : "";
}
