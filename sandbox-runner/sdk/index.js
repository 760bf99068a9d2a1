// `@towline/sdk`. A mistake is thrown where it is made, so that the stack has its line.

/** @import * as Sdk from "./types.d.ts" */
import { isPlainObject, listOf } from "./values.js";

const PLACE = "runsOn container";
const FILTERS = "branches branchesIgnore paths pathsIgnore";
const STEP =
  "run shell uses with prompt profile if env workingDirectory timeout retry continueOnError allowFailure cache";
const JOB = `${PLACE} steps needs if rules matrix failFast maxParallel env secrets init timeout retry concurrency \
checkout allowFailure outputs beforeStep afterStep onSuccess onFailure onCancel cleanup`;

/** @type {typeof Sdk.workflow} */
export function workflow(name, options) {
  const made = define("workflow", name, options, "on jobs concurrency env inputs assets build");
  checkList(made, "jobs", options.jobs, ["job", "function"]);
  checkList(made, "on", listOf(options.on), ["trigger"]);
  checkKeys("`build`", options.build ?? {}, `${PLACE} init`);
  return made;
}

/** @type {typeof Sdk.job} */
export function job(name, options) {
  const made = define("job", name, options, JOB);
  checkList(made, "steps", options.steps, ["step", "function", "object"]);
  checkList(made, "needs", listOf(options.needs), ["job", "string"]);
  checkList(made, "rules", listOf(options.rules), ["rule"]);
  return made;
}

/**
 * @param {string | Sdk.StepFunction | Sdk.StepOptions} name
 * @param {Sdk.StepFunction | Sdk.StepOptions} [what]
 * @returns {Sdk.Step}
 */
export function step(name, what) {
  const given = typeof name === "string" ? what : name;
  const options = typeof given === "function" ? { run: given } : given ?? {};
  const made = define("step", typeof name === "string" ? name : "?", options, STEP);
  if ([options.run, options.uses, options.prompt].filter((it) => it !== undefined).length !== 1) {
    throw new TypeError(`the step \`${made.name}\` needs a function, or one of \`run\`, \`uses\` and \`prompt\``);
  }
  return typeof name === "string" ? made : { ...made, name: undefined };
}

/** @type {typeof Sdk.rule} */
export function rule(label, holds, options = {}) {
  if (typeof holds !== "function") throw new TypeError("rule() takes a label and a function");
  return define("rule", label, { ...options, holds }, "holds timeout");
}

/** @type {typeof Sdk.expr} */
export function expr(source) {
  if (typeof source !== "string") throw new TypeError("expr() takes a string");
  const expression = {
    kind: /** @type {const} */ ("expression"),
    source: source.replace(/^\s*\$\{\{(.*)\}\}\s*$/s, "$1").trim(),
    toString() {
      throw new TypeError("expr() is a whole value, and no part of a string; try expr(\"format('a-{0}', b)\")");
    },
  };
  return expression;
}

/** @type {typeof Sdk.push} */
export const push = (filters = {}) => define("trigger", "push", filters, `${FILTERS} tags tagsIgnore`);

/** @type {typeof Sdk.pr} */
export const pr = (filters = {}) => define("trigger", "pull_request", filters, `${FILTERS} types`);

/** @type {typeof Sdk.release} */
export const release = (filters = {}) => define("trigger", "release", filters, "types");

/** @type {typeof Sdk.schedule} */
export function schedule(when) {
  const options = typeof when === "string" ? { cron: when } : when;
  return define("trigger", "schedule", options, "cron timezone every missed missedWithin");
}

/** @type {typeof Sdk.event} */
export function event(...names) {
  if (names.some((name) => typeof name !== "string")) throw new TypeError("event() takes the names of events");
  return define("trigger", "repository_dispatch", names.length > 0 ? { types: names } : {}, "types");
}

/**
 * @template {string} Kind
 * @template {object} Options
 * @param {Kind} kind
 * @param {string} name
 * @param {Options} options
 * @param {string} keys
 */
function define(kind, name, options, keys) {
  if (typeof name !== "string" || name.trim() === "") throw new TypeError(`${kind}() takes a name first`);
  checkKeys(`the ${kind} \`${name}\``, options, keys);
  return { kind, name, options };
}

/**
 * @param {string} owner
 * @param {unknown} options
 * @param {string} keys
 */
function checkKeys(owner, options, keys) {
  if (!isPlainObject(options)) throw new TypeError(`${owner} needs an object of options`);
  const known = keys.split(" ");
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) throw new TypeError(`${owner} has no option \`${unknown}\`, only ${known.join(", ")}`);
}

/**
 * @param {{ kind: string, name: string }} owner
 * @param {string} key
 * @param {unknown} list
 * @param {string[]} kinds
 */
function checkList(owner, key, list, kinds) {
  const place = `\`${key}\` of the ${owner.kind} \`${owner.name}\``;
  if (!Array.isArray(list)) throw new TypeError(`${place} must be a list`);
  for (const item of list) {
    const kind = item?.kind ?? (Array.isArray(item) ? "list" : item === null ? "null" : typeof item);
    if (!kinds.includes(kind)) throw new TypeError(`${place} has an item that is ${kind}, not ${kinds.join(" or ")}`);
  }
}
