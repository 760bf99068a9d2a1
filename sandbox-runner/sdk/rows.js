// The rules, init entries, steps and hooks of one job, as a plan has them.

/** @import * as Sdk from "./types.d.ts" */
import { step } from "./index.js";
import { condition, expression, hyphenated, isPlainObject, keyOf, listOf, minutes, template } from "./values.js";

/** @typedef {Map<string, { isRule: boolean, run: Sdk.StepFunction }>} Functions By their addresses. */

const HOOKS = /** @type {const} */ (["beforeStep", "afterStep", "onSuccess", "onFailure", "onCancel", "cleanup"]);

/**
 * Adds the job's functions to `functions`, under addresses that begin with `address`.
 * @param {Sdk.JobOptions} job
 * @param {string} address
 * @param {Functions} functions
 */
export function rowsOf(job, address, functions) {
  /** @type {(list: string, given: Sdk.StepLike, index: number | string) => object} */
  const row = (list, given, index) => {
    const { name, options } = stepOf(given);
    const { run, timeout, retry, cache, continueOnError, allowFailure, ...plain } =
      /** @type {Sdk.InitOptions} */ (options);
    const written = {
      name,
      ...hyphenated({ ...plain, if: undefined }),
      "timeout-minutes": minutes(timeout),
      retry: hyphenated(retry),
      cache: hyphenated(cache),
      "keep-going": continueOnError,
      "continue-on-error": allowFailure,
      run: typeof run === "function" ? undefined : run,
    };
    const fields = { .../** @type {object} */ (template(written)), if: condition(options.if) };
    if (typeof run !== "function") return fields;
    functions.set(`${address}/${list}/${index}`, { isRule: false, run });
    return { ...fields, function: `${address}/${list}/${index}`, with: secretsOf(run, job.secrets) };
  };

  const rules = listOf(job.rules).map(({ name, options }, index) => {
    functions.set(`${address}/rules/${index}`, { isRule: true, run: options.holds });
    return { name: template(name), function: `${address}/rules/${index}`, "timeout-minutes": minutes(options.timeout) };
  });
  const init = listOf(job.init).map((entry, index) => typeof entry === "string" ? entry : row("init", entry, index));
  // By its id, so that a list which has changed since it was compiled gives no step another's function.
  const steps = named(job.steps).map(([id, step]) => ({ id, ...row("steps", step, id) }));
  const hooks = HOOKS.filter((hook) => job[hook] !== undefined)
    .map((hook) => [hook, listOf(job[hook]).map((entry, index) => row(hook, entry, index))]);
  return {
    rules: rules.length > 0 ? rules : undefined,
    init: init.length > 0 ? init : undefined,
    steps,
    hooks: hooks.length > 0 ? hyphenated(Object.fromEntries(hooks)) : undefined,
  };
}

/**
 * @param {Sdk.StepLike} given
 * @returns {Sdk.Step}
 */
function stepOf(given) {
  return isPlainObject(given) && given.kind === "step"
    ? /** @type {Sdk.Step} */ (/** @type {unknown} */ (given))
    : step(/** @type {Sdk.StepFunction} */ (given));
}

/**
 * Each with a name, and an id that no other has.
 * @param {readonly Sdk.StepLike[]} steps
 * @returns {[string, Sdk.Step][]}
 */
function named(steps) {
  const ids = new Set();
  let unnamed = 0;
  return steps.map(stepOf).map((step, index) => {
    const name = step.name ?? `step-${++unnamed}`;
    const id = ids.has(keyOf(name).toLowerCase()) ? `${keyOf(name)}_${index + 1}` : keyOf(name);
    ids.add(id.toLowerCase());
    return [id, { ...step, name }];
  });
}

/**
 * A sandbox gets only the secrets that its job names. As in YAML, to mention one is to name it.
 * @param {Sdk.StepFunction} run
 * @param {readonly string[]} [declared]
 */
function secretsOf(run, declared) {
  const text = String(run);
  const mentioned = [...text.matchAll(/\bsecrets(?:\??\.|\[["'`])([a-z_]\w*)/gi)].map(([, name]) => name);
  const unpacked = [...text.matchAll(/\bsecrets: *\{([^{}]*)\}|\{([^{}]*)\} *= *secrets\b/g)]
    .flatMap(([, inside, before]) => (inside ?? before).split(","))
    .flatMap((part) => /^\s*([a-z_]\w*)/i.exec(part)?.[1] ?? []);
  const names = [...listOf(declared), ...mentioned, ...unpacked].map((name) => name.toUpperCase()).sort();
  const invalid = names.find((name) => !/^[A-Z_]\w*$/.test(name));
  if (invalid !== undefined) throw new TypeError(`\`${invalid}\` cannot be the name of a secret`);
  return names.length > 0 ? Object.fromEntries(names.map((name) => [name, expression(`secrets.${name}`)])) : undefined;
}
