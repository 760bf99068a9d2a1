// What Towline asks of Node: to load a workflow, to give its plan, and to call its functions.

/** @import * as Sdk from "./types.d.ts" */
/** @import { Contexts } from "./context.js" */
import fs from "node:fs";
import path from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { contextOf, UnknownChanges } from "./context.js";
import { Planner } from "./plan.js";
import { Result } from "./shell.js";
import { isPlainObject, listOf } from "./values.js";

/**
 * @typedef {object} Request
 * @property {"platform" | "import" | "compile" | "load" | "call"} task
 * @property {string} root
 * @property {{ source: string, export: string, packages?: boolean }} module
 * @property {string} function
 * @property {Record<string, string>} env
 * @property {string} directory
 * @property {Contexts} contexts
 */

/** @type {Planner | undefined} */
let planner;
/** @type {Record<string, string>} */
let givenEnv = {};

/**
 * Returns the task's outputs.
 * @param {Request} request
 * @param {Sdk.StepContext["emit"]} emit
 * @returns {Promise<Record<string, unknown>>}
 */
export async function carryOut(request, emit) {
  const { task, root, module, directory } = request;
  if (task === "platform") return { platform: platform() };
  setEnv(request.env ?? {});
  if (!planner) process.chdir(root);
  const exports = await import(pathToFileURL(path.join(root, module.source)).href);
  if (task === "import") return {};
  if (task === "compile") return { workflows: compile(exports, module.packages ?? false) };

  if (exports[module.export]?.kind !== "workflow") throw new Error(`it exports no workflow as \`${module.export}\``);
  planner ??= new Planner(exports[module.export], false);
  const context = contextOf(request.contexts, emit);
  process.chdir(request.contexts.github.workspace);
  if (!planner.functions.has(request.function)) await planner.generate(request.function.split("/")[0], context);
  const found = planner.functions.get(request.function);
  if (!found) {
    throw new Error(
      `the workflow has no function ${request.function} here. ` +
        "It must define the same jobs and steps wherever it is loaded, and a function in `jobs` each time it is called",
    );
  }
  if (task === "load") return {};

  process.chdir(directory);
  if (found.isRule) return { passed: await holds(() => found.run(context)) };
  const returned = await found.run(context);
  const outputs = Object.entries(isPlainObject(returned) ? returned : {});
  return Object.fromEntries(outputs.map(([name, value]) => [name, value instanceof Result ? String(value) : value]));
}

/**
 * @param {Record<string, Sdk.Workflow | undefined>} exports
 * @param {boolean} importsPackages
 */
function compile(exports, importsPackages) {
  const entries = Object.entries(exports).filter(([name, it]) => name === "default" || it !== exports.default);
  return entries.flatMap(([name, workflow]) => {
    if (workflow?.kind !== "workflow") return [];
    return { export: name, assets: listOf(workflow.options.assets), plan: new Planner(workflow, importsPackages).plan };
  });
}

/** @param {() => unknown} rule */
async function holds(rule) {
  try {
    const verdict = await rule();
    return verdict instanceof Result ? verdict.exitCode === 0 : Boolean(verdict);
  } catch (error) {
    if (!(error instanceof UnknownChanges)) throw error;
    // As with `paths`.
    console.log("The changed files are not known, so the rule passes");
    return true;
  }
}

/**
 * Only what differs from the last call's, so that what the workflow itself has set stays.
 * @param {Record<string, string>} env
 */
function setEnv(env) {
  for (const name of Object.keys(givenEnv)) if (!Object.hasOwn(env, name)) delete process.env[name];
  for (const [name, value] of Object.entries(env)) if (givenEnv[name] !== value) process.env[name] = value;
  givenEnv = env;
}

/** All that a package's native code depends on. */
function platform() {
  const library = /ld-musl-/.test(fs.readFileSync("/proc/self/maps", "utf8")) ? "musl" : "glibc";
  return `${process.platform}-${process.arch}-${library}-node${process.versions.node.split(".")[0]}`;
}
