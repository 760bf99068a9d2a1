// A line with a terminal's escape sequences, as coloured text. Sequences other than colours are dropped.

import { element } from "./page.js";

/** With it, the rows on a screen stay within a few thousand nodes whatever they hold. */
const MAX_SPANS = 20;
const SEQUENCE =
  // deno-lint-ignore no-control-regex
  /\x1b(?:\[([0-?]*)[ -/]*([@-~]|$)|\][^\x07\x1b]*(?:\x07|\x1b\\)?|[ -/]*[0-~]?)|[\0-\x08\x0b-\x1f\x7f]/g;

/**
 * A colour is one of the theme's sixteen by its number, or else CSS.
 * @typedef {{ color?: number | string, background?: number | string, bold?: boolean, dim?: boolean,
 *   italic?: boolean, underline?: boolean, inverse?: boolean }} Style
 * @typedef {{ text: string, style: Style }} Piece
 */

/**
 * @param {string} line
 * @param {string} sought Marked wherever it stands. In lower case, and empty for nothing.
 * @returns {(Node | string)[]}
 */
export function colour(line, sought) {
  const pieces = split(line);
  const plain = pieces.map((piece) => piece.text).join("");
  const found = places(plain, sought);
  /** @type {(Node | string)[]} */
  const nodes = [];
  let at = 0;
  for (const { text, style } of pieces) {
    const end = at + text.length;
    while (at < end) {
      const [from, to] = found.find(([, to]) => to > at) ?? [end, end];
      if (nodes.length >= MAX_SPANS) return [...nodes, plain.slice(at)];
      const next = Math.min(end, from <= at ? to : from);
      nodes.push(from <= at ? element("mark", "", plain.slice(at, next)) : paint(plain.slice(at, next), style));
      at = next;
    }
  }
  return nodes;
}

/**
 * @param {string} text
 * @param {string} sought
 */
function places(text, sought) {
  if (!sought) return [];
  const pattern = new RegExp(sought.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&"), "giu");
  return [...text.matchAll(pattern)].slice(0, MAX_SPANS).map((match) => [match.index, match.index + match[0].length]);
}

/** @param {string} line */
function split(line) {
  /** @type {Piece[]} */
  const pieces = [];
  let [style, at] = [/** @type {Style} */ ({}), 0];
  for (const match of line.matchAll(SEQUENCE)) {
    pieces.push({ text: line.slice(at, match.index), style });
    at = match.index + match[0].length;
    if (match[2] === "m") style = restyle(style, match[1]);
  }
  return [...pieces, { text: line.slice(at), style }];
}

/**
 * @param {Style} before
 * @param {string} parameters
 * @returns {Style}
 */
function restyle(before, parameters) {
  let style = { ...before };
  // `38:2::R:G:B` says what `38;2;R;G;B` does.
  const codes = parameters.replace(/:2::/g, ":2:").replace(/\b4:\d/g, "4").split(/[;:]/).map(Number);
  for (let code = codes.shift(); code !== undefined; code = codes.shift()) {
    if (code === 0) style = {};
    else if (code === 1) style.bold = true;
    else if (code === 2) style.dim = true;
    else if (code === 22) style.bold = style.dim = false;
    else if (code === 3 || code === 23) style.italic = code === 3;
    else if (code === 4 || code === 24) style.underline = code === 4;
    else if (code === 7 || code === 27) style.inverse = code === 7;
    else if ((code >= 30 && code <= 49) || (code >= 90 && code <= 107)) {
      const [tens, last] = [Math.floor(code / 10), code % 10];
      const value = last === 8 ? extended(codes) : last === 9 ? undefined : last + (tens >= 9 ? 8 : 0);
      style[tens === 3 || tens === 9 ? "color" : "background"] = value;
    }
  }
  return style;
}

/**
 * One of 256, or of all. It takes its own codes away.
 * @param {number[]} codes
 */
function extended(codes) {
  if (codes.shift() === 2) return legible(codes.splice(0, 3));
  const number = codes.shift() ?? 0;
  if (number < 16) return number;
  const level = (/** @type {number} */ place) => [0, 95, 135, 175, 215, 255][Math.floor((number - 16) / place) % 6];
  return legible([36, 6, 1].map((place) => number < 232 ? level(place) : 8 + 10 * (number - 232)));
}

/**
 * A colour that would vanish against a theme's background is darker or lighter there.
 * @param {number[]} channels
 */
function legible([red = 0, green = 0, blue = 0]) {
  const [own, brightness] = [`rgb(${red} ${green} ${blue})`, 0.3 * red + 0.59 * green + 0.11 * blue];
  const toward = (/** @type {string} */ other) => `color-mix(in srgb, ${own} 55%, ${other})`;
  return `light-dark(${brightness > 150 ? toward("black") : own}, ${brightness < 100 ? toward("white") : own})`;
}

/**
 * @param {string} text
 * @param {Style} style
 */
function paint(text, { color, background, ...flags }) {
  const classes = Object.entries(flags).filter(([, isOn]) => isOn).map(([name]) => name);
  if (color === undefined && background === undefined && !classes.length) return text;
  const span = element("span", classes.join(" "), text);
  const css = (/** @type {number | string} */ value) => typeof value === "number" ? `var(--ansi-${value})` : value;
  if (color !== undefined) span.style.color = css(color);
  // A tint, since the text's colour was chosen for the theme's own background.
  if (background !== undefined) span.style.backgroundColor = `color-mix(in srgb, ${css(background)} 28%, transparent)`;
  return span;
}
