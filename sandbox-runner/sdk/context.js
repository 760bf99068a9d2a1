// What a workflow's functions are given.

/** @import * as Sdk from "./types.d.ts" */
import { randomUUID } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import process from "node:process";
import { format } from "node:util";
import { shell } from "./shell.js";
import { keyOf } from "./values.js";

/**
 * The contexts of YAML's expressions, as they stand for one call.
 * @typedef {object} Contexts
 * @property {Record<string, string> & { event: Sdk.RunEvent["payload"] }} github
 * @property {Sdk.Facts["inputs"]} inputs
 * @property {Sdk.Facts["vars"]} vars
 * @property {Sdk.Facts["needs"]} needs
 * @property {Sdk.Facts["steps"]} steps
 * @property {{ status: Sdk.Facts["status"] }} job
 * @property {Sdk.RuleContext["matrix"] | null} matrix
 * @property {Record<string, string | null> | null} secrets Those that the function has named.
 * @property {string[] | null} changedFiles
 * @property {boolean} hasCheckout
 * @property {string} runId The UUID, since `github.run_id` is a number.
 */

export class UnknownChanges extends Error {}

/**
 * @param {Contexts} contexts
 * @param {Sdk.StepContext["emit"]} emit
 * @returns {Sdk.StepContext}
 */
export function contextOf(contexts, emit) {
  const { github } = contexts;
  const named = (/** @type {string} */ prefix) => github.ref.startsWith(prefix) ? github.ref_name : undefined;
  return {
    $: shell(),
    log,
    env: process.env,
    matrix: contexts.matrix ?? {},
    secrets: secretsOf(contexts.secrets ?? {}),
    emit,
    event: {
      type: github.event_name,
      action: github.event.action,
      ref: github.ref,
      branch: github.head_ref || named("refs/heads/"),
      baseBranch: github.base_ref || undefined,
      tag: named("refs/tags/"),
      sha: github.sha,
      actor: github.actor,
      payload: github.event,
    },
    get changedFiles() {
      if (contexts.changedFiles) return contexts.changedFiles;
      if (contexts.hasCheckout) return contexts.changedFiles = filesIn(github.workspace, "");
      throw new UnknownChanges("the changed files are not known, and the job has no checkout to stand for them");
    },
    ctx: {
      workflow: github.workflow,
      job: github.job,
      repository: github.repository,
      run: { id: contexts.runId, number: Number(github.run_number), attempt: Number(github.run_attempt) },
      workspace: github.workspace,
      status: contexts.job.status,
      inputs: contexts.inputs,
      vars: contexts.vars,
      needs: byName(contexts.needs),
      steps: byName(contexts.steps),
      setEnv(name, value) {
        if (!/^[^=<\n\r\0]+$/.test(name)) throw new TypeError(`\`${name}\` cannot be the name of a variable`);
        const end = randomUUID();
        fs.appendFileSync(github.env, `${name}<<${end}\n${value}\n${end}\n`);
        process.env[name] = value;
      },
      addPath(folder) {
        if (/[:\n\r]/.test(folder)) throw new TypeError(`\`${folder}\` cannot be a part of PATH`);
        fs.appendFileSync(github.path, `${path.resolve(folder)}\n`);
        process.env.PATH = `${path.resolve(folder)}:${process.env.PATH}`;
      },
    },
  };
}

/** @param {string} name */
const command = (name) => (/** @type {unknown[]} */ ...parts) => {
  console.log("%s", `::${name}::${format(...parts).replace(/[%\r\n]/g, encodeURIComponent)}`);
};

/** @type {Sdk.Log} */
const log = Object.assign((/** @type {unknown[]} */ ...parts) => console.log(...parts), {
  info: (/** @type {unknown[]} */ ...parts) => console.log(...parts),
  warn: command("warning"),
  error: command("error"),
  debug: command("debug"),
});

/**
 * One that was never named is an error, since `undefined` would look like one that is not set.
 * @param {Record<string, string | null>} named
 */
function secretsOf(named) {
  const values = Object.fromEntries(Object.entries(named).map(([name, value]) => [name, value ?? undefined]));
  return new Proxy(values, {
    get(_, name) {
      if (typeof name === "symbol" || name in values || ["then", "toJSON"].includes(name)) {
        return Reflect.get(values, name);
      }
      if (name.toUpperCase() in values) return values[name.toUpperCase()];
      throw new Error(`the job does not name the secret ${name}; give it \`secrets: ["${name}"]\``);
    },
  });
}

/**
 * @template T
 * @param {Record<string, T>} byKey
 */
function byName(byKey) {
  return new Proxy(byKey, {
    get: (_, name) => Reflect.get(byKey, name) ?? (typeof name === "string" ? byKey[keyOf(name)] : undefined),
  });
}

/**
 * @param {string} root
 * @param {string} folder
 * @returns {string[]}
 */
function filesIn(root, folder) {
  return fs.readdirSync(path.join(root, folder), { withFileTypes: true })
    .filter(({ name }) => name !== ".git" && name !== "node_modules")
    .flatMap((entry) => entry.isDirectory() ? filesIn(root, `${folder}${entry.name}/`) : [folder + entry.name]);
}
