// A workflow's values, as a plan spells them.

/** @import * as Sdk from "./types.d.ts" */
import { createHash } from "node:crypto";

const MAX_KEY_LENGTH = 80;
/** @type {Record<string, number>} */
const UNIT_MS = { ms: 1, s: 1_000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/**
 * @param {unknown} value
 * @returns {value is Record<string, unknown>}
 */
export function isPlainObject(value) {
  return typeof value === "object" && value !== null && [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/**
 * @param {unknown} value
 * @returns {value is Sdk.Expression}
 */
export function isExpression(value) {
  // Parsed JSON has no functions, so nothing in an event's payload passes for one.
  return isPlainObject(value) && value.kind === "expression" && Object.hasOwn(value, "toString") &&
    typeof value.toString === "function";
}

/**
 * @template T
 * @param {Sdk.OneOrMany<T> | undefined} value
 * @returns {readonly T[]}
 */
export function listOf(value) {
  return value === undefined ? [] : Array.isArray(value) ? value : [/** @type {T} */ (value)];
}

/**
 * A job's or a step's id. Those that begin with two underscores are Towline's own.
 * @param {string} name
 */
export function keyOf(name) {
  const key = name.replace(/[^\w-]+/g, "-").replace(/^[-_]+|-+$/g, "").slice(0, MAX_KEY_LENGTH);
  // Names that differ only in letters which an id cannot have must not get the same one.
  const mark = /[^\p{ASCII}]/u.test(name) ? `-${createHash("sha256").update(name).digest("hex").slice(0, 6)}` : "";
  return (/^[a-z]/i.test(key) ? key : `_${key}`) + mark;
}

/**
 * Text stays text, wherever it came from: only `expr()` makes an expression.
 * @param {unknown} value
 * @returns {unknown}
 */
export function template(value) {
  if (typeof value === "string") return value.replaceAll("${{", () => "${{ '${{' }}");
  if (typeof value === "function") throw new TypeError("a function stands where only a value can");
  if (isExpression(value)) return expression(value.source);
  if (Array.isArray(value)) return value.map(template);
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [template(key), template(item)]));
}

/** @param {string} source */
export function expression(source) {
  return "${{ " + source + " }}";
}

/** @param {string | Sdk.Expression | undefined} written */
export function condition(written) {
  if (typeof written === "function") throw new TypeError("`if` is a condition as in YAML; a function goes in `rules`");
  // It may be joined with others.
  return isExpression(written)
    ? written.source
    : written?.replace?.(/^\s*\$\{\{((?:(?!\$\{\{)[^])*)\}\}\s*$/, "$1") ?? written;
}

/**
 * Options with their names as YAML has them.
 * @template T
 * @param {T} options
 */
export function hyphenated(options) {
  if (!isPlainObject(options) || isExpression(options)) return options;
  const rename = (/** @type {string} */ key) => key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
  return Object.fromEntries(Object.entries(options).map(([key, value]) => [rename(key), value]));
}

/** @param {Sdk.Duration | undefined} duration */
export function minutes(duration) {
  if (duration === undefined) return undefined;
  const [, number, unit = "ms"] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)?$/.exec(String(duration)) ?? [];
  if (!(Number(number) > 0)) throw new TypeError(`a timeout is milliseconds, or such as "10m", not \`${duration}\``);
  return Number(number) * UNIT_MS[unit] / 60_000;
}

/**
 * `undefined` for one without a combination.
 * @param {Sdk.Matrix} matrix
 * @returns {object | undefined}
 */
export function axes(matrix) {
  if (Array.isArray(matrix)) return axes(matrix.every(isPlainObject) ? { include: matrix } : { value: matrix });
  if (!isPlainObject(matrix)) throw new TypeError(`a matrix is an object or a list, not \`${matrix}\``);
  const { include, exclude: _, ...named } = matrix;
  const lists = Object.values(named);
  if (lists.length > 0 && !lists.some((values) => Array.isArray(values) && values.length === 0)) return matrix;
  return listOf(include).length > 0 ? { include } : undefined;
}
