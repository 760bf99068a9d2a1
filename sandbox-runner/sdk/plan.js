// Turns a workflow into its plan: YAML's syntax, in which a function is an address.
//
// What only code can work out becomes a job, whose outputs the others read. So the orchestrator runs none of it.

/** @import * as Sdk from "./types.d.ts" */
/** @import { Functions } from "./rows.js" */
import { rowsOf } from "./rows.js";
import {
  axes,
  condition,
  expression,
  hyphenated,
  isExpression,
  isPlainObject,
  keyOf,
  listOf,
  minutes,
  template,
} from "./values.js";

/** @typedef {Record<string, Record<string, unknown>>} Jobs By their keys. */
/** @typedef {Pick<Sdk.JobOptions, "env" | "matrix" | "concurrency">} Settings */

const BUILD = "__build__";
const INIT = "__init__";
const DYNAMIC = "__dynamic__";

export class Planner {
  /** @type {Functions} */
  functions = new Map();
  /** @type {Map<string, Sdk.JobGenerator>} */
  #generators = new Map();
  /** @type {string[]} What all jobs need. */
  #first = [];
  /** @type {Sdk.Place & { init?: Sdk.Init }} */
  #place;
  #env;

  /**
   * @param {Sdk.Workflow} workflow
   * @param {boolean} importsPackages
   */
  constructor({ name, options }, importsPackages) {
    const written = options.jobs.filter((job) => typeof job !== "function");
    for (const generator of options.jobs.filter((job) => typeof job === "function")) {
      this.#generators.set(`${DYNAMIC}${this.#generators.size + 1}`, generator);
    }
    this.#place = options.build ?? written.map(fixedPlaceOf).find(Boolean) ?? {};

    /** @type {Jobs} */
    const jobs = {};
    if (importsPackages || this.#generators.size > 0 || written.some(lacksSource)) {
      const steps = [{ name: "Pack the source", build: "source" }];
      if (importsPackages) steps.push({ name: "Install the dependencies", build: "dependencies" });
      jobs[BUILD] = { ...this.#helper(BUILD, this.#place, []), steps };
      this.#first.push(BUILD);
    }
    const { env, concurrency, resolvers } = resolve(options, INIT);
    if (resolvers.length > 0) {
      jobs[INIT] = this.#helper(INIT, this.#place, resolvers);
      this.#first.push(INIT);
    }
    this.#env = env;
    for (const job of written) this.#add(job, "", jobs);
    for (const key of this.#generators.keys()) {
      const run = async (/** @type {Sdk.RuleContext} */ context) => ({ jobs: await this.generate(key, context) });
      jobs[key] = this.#helper(key, this.#place, [{ kind: "step", name: "Generate jobs", options: { run } }]);
    }
    const literal = name.includes("${{") ? expression(`'${name.replaceAll("'", "''")}'`) : name;
    this.plan = { name: literal, on: triggers(options), env, concurrency, jobs };
  }

  /**
   * The plan of the jobs that a generator gives, whose functions are known from then on.
   * @param {string} key
   * @param {Sdk.RuleContext} context
   */
  async generate(key, context) {
    /** @type {Jobs} */
    const jobs = {};
    const generator = this.#generators.get(key);
    for (const job of generator ? [await generator(context)].flat() : []) {
      if (job?.kind !== "job") throw new TypeError("a function in `jobs` must return what job() makes, or a list");
      this.#add(job, `${key}/`, jobs);
    }
    return { env: this.#env, jobs };
  }

  /**
   * @param {Sdk.Job} job
   * @param {string} prefix
   * @param {Jobs} jobs
   */
  #add(job, prefix, jobs) {
    const { name, options } = job, key = keyOf(name), init = INIT + key;
    if (Object.hasOwn(jobs, key)) throw new TypeError(`the job \`${name}\` and another both have the id \`${key}\``);
    try {
      const needs = listOf(options.needs).map((need) => keyOf(typeof need === "string" ? need : need.name));
      needs.push(...this.#first);
      const { env, concurrency, matrix, resolvers } = resolve(options, init);
      const own = condition(options.if);
      if (resolvers.length > 0) {
        const helper = this.#helper(prefix + init, fixedPlaceOf(job) ?? this.#place, resolvers);
        jobs[init] = { ...helper, needs: [...needs], if: own, "continue-on-error": options.allowFailure };
        needs.push(init);
      }
      // Not even `always()` runs a job without its values.
      const guards = needs.filter((need) => own && need.startsWith(INIT)).map((it) =>
        `needs.${it}.result == 'success'`
      );
      if (typeof options.matrix === "function") guards.push(`needs.${init}.outputs.matrix`);
      // One that is allowed to fail counts as a success.
      if (options.allowFailure && resolvers.length > 0) guards.push(`needs.${init}.outputs.${resolvers.at(-1)?.name}`);
      const strategy = { matrix, "fail-fast": options.failFast, "max-parallel": options.maxParallel };
      jobs[key] = {
        name: name === key ? undefined : template(name),
        needs: needs.length > 0 ? needs : undefined,
        if: guards.length > 0 ? [...(own ? [`(${own})`] : []), ...guards].join(" && ") : own,
        ...placed(options),
        strategy: matrix === undefined ? undefined : strategy,
        env,
        concurrency,
        "timeout-minutes": minutes(options.timeout),
        retry: options.retry,
        checkout: options.checkout,
        "continue-on-error": options.allowFailure,
        outputs: template(options.outputs),
        ...rowsOf(options, prefix + key, this.functions),
      };
    } catch (error) {
      throw error instanceof TypeError ? new TypeError(`in the job \`${name}\`: ${error.message}`) : error;
    }
  }

  /**
   * @param {string} address
   * @param {Sdk.Place & { init?: Sdk.Init }} place
   * @param {Sdk.Step[]} steps
   */
  #helper(address, place, steps) {
    const needs = this.#first.length > 0 ? [...this.#first] : undefined;
    return { needs, ...placed(place), ...rowsOf({ init: place.init, steps }, address, this.functions) };
  }
}

/**
 * Each setting as a template, and the steps by which the job `init` works out those that are functions.
 * @param {Settings} settings
 * @param {string} init
 */
function resolve({ env, matrix, concurrency }, init) {
  /** @type {Sdk.Step[]} */
  const resolvers = [];
  /**
   * @template T
   * @param {string} name
   * @param {(context: Sdk.RuleContext) => T} ask
   * @param {(value: Awaited<T>) => unknown} shape
   */
  const later = (name, ask, shape) => {
    const run = async (/** @type {Sdk.RuleContext} */ context) => {
      const value = shape(await ask(Object.defineProperty(context, "matrix", { get: refuseMatrix })));
      const text = typeof value === "string" ? value : JSON.stringify(value, refuseExpressions);
      console.log(text === undefined ? `The ${name} is empty, so its job is skipped` : `${name}: ${text}`);
      return { [name]: text };
    };
    resolvers.push({ kind: "step", name, options: { run } });
    return `needs.${init}.outputs.${name}`;
  };

  const hasOptions = isPlainObject(concurrency) && !isExpression(concurrency);
  const { group, ...policy } = /** @type {{ group?: Sdk.Dynamic<Sdk.Text> }} */ (
    hasOptions ? concurrency : { group: concurrency }
  );
  if (matrix !== undefined && typeof matrix !== "function" && !axes(matrix)) throw new TypeError("the matrix is empty");
  return {
    // A workflow's `env` also applies to the jobs that run before it is known.
    env: typeof env === "function" ? expression(`fromJSON(${later("env", env, variables)} || '{}')`) : template(env),
    matrix: typeof matrix === "function"
      ? expression(`fromJSON(${later("matrix", matrix, axes)})`)
      : matrix && template(axes(matrix)),
    concurrency: concurrency === undefined ? undefined : {
      group: typeof group === "function" ? expression(later("group", group, groupName)) : template(group),
      ...hyphenated(policy),
    },
    resolvers,
  };
}

/** @returns {never} */
function refuseMatrix() {
  throw new TypeError('this function is called once for the whole matrix; use expr("matrix.NAME") in a plain value');
}

/** @type {(key: string, value: unknown) => unknown} */
function refuseExpressions(_, value) {
  if (isExpression(value)) throw new TypeError("what a function gives is not evaluated, so expr() cannot stand in it");
  return value;
}

/** @param {unknown} env */
function variables(env) {
  if (isPlainObject(env)) return env;
  throw new TypeError(`the function for \`env\` must return an object, not \`${env}\``);
}

/** @param {unknown} group */
function groupName(group) {
  if (typeof group === "string") return group;
  throw new TypeError(`the function for a concurrency group must return a string, not ${typeof group}`);
}

/** @param {Sdk.Place} place */
function placed({ runsOn = "self-hosted", container }) {
  return { "runs-on": template(runsOn), container: template(container) };
}

/**
 * Where the job runs, if that is known to have Node and is the same for all of its matrix.
 * @param {Sdk.Job} job
 * @returns {Sdk.Place | undefined}
 */
function fixedPlaceOf({ options }) {
  /** @type {(value: unknown, holds: (value: unknown) => boolean) => boolean} */
  const has = (value, holds) =>
    holds(value) ||
    (typeof value === "object" && !isExpression(value) && Object.values(value ?? {}).some((it) => has(it, holds)));
  const place = { runsOn: options.runsOn, container: options.container };
  const varies = has(place, (value) => isExpression(value) && /\b(matrix|needs|strategy|steps)\b/.test(value.source));
  return !varies && has([options.steps, options.rules], (value) => typeof value === "function") ? place : undefined;
}

/**
 * Whether its workspace may begin without the run's commit.
 * @param {Sdk.Job} job
 */
function lacksSource({ options: { checkout, steps: [first] } }) {
  const { uses } = /** @type {Sdk.StepOptions} */ (/** @type {Sdk.Step} */ (first)?.options ?? first ?? {});
  return checkout === false || /^actions\/checkout@/i.test(uses ?? "");
}

/** @param {Sdk.WorkflowOptions} workflow */
function triggers({ on, inputs }) {
  /** @type {Record<string, Record<string, unknown>>} */
  const events = {};
  const schedules = [];
  for (const { name, options } of listOf(on)) {
    const filters = /** @type {Record<string, unknown>} */ (hyphenated(options)), earlier = events[name];
    if (name === "schedule") schedules.push(filters);
    else events[name] = earlier ? joined(name, earlier, filters) : filters;
  }
  if (inputs) events.workflow_dispatch = { inputs };
  return { ...events, schedule: schedules.length > 0 ? schedules : undefined };
}

/**
 * A plan has one set of filters for each event.
 * @param {string} name
 * @param {Record<string, unknown>} one
 * @param {Record<string, unknown>} other
 */
function joined(name, one, other) {
  if (name === "repository_dispatch") return one.types && other.types ? { types: [one.types, other.types].flat() } : {};
  /** @type {(filters: object, start: string) => boolean} */
  const has = (filters, start) => Object.keys(filters).some((key) => key.startsWith(start));
  /** @type {(tags: object, branches: object) => boolean} */
  const areApart = (tags, branches) =>
    has(tags, "tags") && !has(tags, "branches") && !has(tags, "paths") && has(branches, "branches") &&
    !has(branches, "tags");
  if (areApart(one, other) || areApart(other, one)) return { ...one, ...other };
  throw new TypeError(`\`on\` has two triggers for ${name}; give one of them the filters of both`);
}
