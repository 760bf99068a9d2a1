// `$`: runs a command, passes its output on to the log, and keeps it for the result.

/** @import * as Sdk from "./types.d.ts" */
import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import fs from "node:fs";
import { Socket } from "node:net";
import os from "node:os";
import path from "node:path";
import process from "node:process";
import { setImmediate, setTimeout } from "node:timers/promises";
import { scriptOf } from "./script.js";
import { ask } from "./service.js";

const MAX_KEPT_BYTES = 16 * 1024 * 1024;
/** How long a command waits for the output of what it has left in the background. */
const DRAIN_MS = 200;
const STOP_PATIENCE_MS = 2_000;
const SERVICE = Number(process.argv[4]);

/** @type {Set<{ shown: string, pid?: number, ended: Promise<unknown> }>} */
const running = new Set();
let isTerminated = false;

export class Result {
  /**
   * @param {Stream} stdout
   * @param {Stream} stderr
   * @param {number} exitCode
   */
  constructor(stdout, stderr, exitCode) {
    const [output, errors] = [stdout.take(), stderr.take()];
    Object.defineProperties(this, {
      stdout: { enumerable: true, get: () => whole(output) },
      stderr: { enumerable: true, get: () => whole(errors) },
    });
    this.exitCode = exitCode;
  }

  toString() {
    return String(Reflect.get(this, "stdout")).replace(/\n+$/, "");
  }

  toJSON() {
    return this.toString();
  }
}

export class CommandError extends Error {
  exitCode = 1;
}

/** One of a command's two pipes. */
class Stream {
  /** @type {Buffer[] | undefined} */
  #kept = [];
  #bytes = 0;

  /** @param {(chunk: Buffer) => void} passOn */
  constructor(passOn) {
    // Node's own pipes are sockets, with which a script cannot open /dev/stderr.
    const fifo = /** @type {string} */ (ask(SERVICE, "fifo"));
    const reader = fs.openSync(fifo, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    this.writer = fs.openSync(fifo, "w");
    fs.unlinkSync(fifo);
    this.socket = new Socket({ fd: reader, readable: true, writable: false });
    this.closed = new Promise((resolve) => this.socket.on("close", resolve));
    this.socket.on("data", (/** @type {Buffer} */ chunk) => {
      passOn(chunk);
      if ((this.#bytes += chunk.length) > MAX_KEPT_BYTES) this.#kept = undefined;
      this.#kept?.push(chunk);
    });
  }

  /** What comes later only goes to the log. */
  take() {
    const text = this.#kept && Buffer.concat(this.#kept).toString();
    this.#kept = undefined;
    this.socket.unref();
    return text;
  }
}

/**
 * @param {Sdk.ShellOptions} [defaults]
 * @returns {Sdk.Shell}
 */
export function shell(defaults = {}) {
  /** @type {(first: TemplateStringsArray | Sdk.ShellOptions, ...values: unknown[]) => unknown} */
  const $ = (first, ...values) => {
    if (typeof first !== "object") throw new TypeError("`$` is a tag for a template, as in $`make ${target}`");
    return "raw" in first ? start(first.raw, values.map(wordsOf), { ...defaults }) : shell({ ...defaults, ...first });
  };
  return /** @type {Sdk.Shell} */ ($);
}

/** A forgotten `await` must not let a step pass whose command fails. */
export async function finishCommands() {
  for (const { shown, ended } of running) {
    console.log(`Waiting for \`${shown}\`, which was not awaited. A command that ends in & is left running.`);
    await ended;
    // What waited for it may start another.
    await setImmediate();
  }
}

/** Those of a step that has failed. */
export async function stopCommands() {
  for (const { pid } of running) {
    try {
      if (pid) process.kill(-pid, "SIGTERM");
    } catch {
      // It has just ended.
    }
  }
  const ended = Promise.all([...running].map(({ ended }) => ended));
  await Promise.race([ended, setTimeout(STOP_PATIENCE_MS, undefined, { ref: false })]);
  running.clear();
  process.off("SIGTERM", noteTermination);
}

/**
 * @param {readonly string[]} pieces
 * @param {string[][]} values
 * @param {Sdk.ShellOptions} options
 * @returns {Sdk.Command}
 */
function start(pieces, values, options) {
  const { script, words } = scriptOf(pieces, values);
  const shown = pieces.map((piece, index) => piece + (values[index] ?? []).join(" ")).join("").trim();
  // Made here, where the stack still has the caller's line.
  const error = new CommandError();
  const env = { ...process.env, ...options.env }, cwd = options.cwd ?? ".";
  if (!fs.existsSync(cwd)) throw new Error(`\`${shown}\` cannot start: there is no folder ${cwd}`);
  const bash = findBash(), flags = bash ? ["--noprofile", "--norc", "-eo", "pipefail"] : ["-e"];

  const [stdout, stderr] = [process.stdout, process.stderr]
    .map((log) => new Stream((chunk) => options.quiet || log.write(chunk)));
  let child;
  try {
    // In a group of its own, so that a later step's timeout spares what it leaves running.
    child = spawn(bash ?? "/bin/sh", [...flags, "-c", script, "$", ...words], {
      cwd,
      env,
      stdio: ["ignore", stdout.writer, stderr.writer],
      detached: true,
    });
  } finally {
    for (const { writer } of [stdout, stderr]) fs.closeSync(writer);
  }
  /** @type {Promise<[number, string]>} */
  const exited = new Promise((resolve) => {
    child.on("error", (cause) => resolve([127, `could not start: ${cause.message}`]));
    child.on("exit", (code, signal) => {
      resolve(
        signal
          ? [128 + os.constants.signals[signal], `was ended by ${signal}`]
          : [code ?? 1, `exited with code ${code}`],
      );
    });
  });
  const ended = exited.then(async (exit) => {
    // A full log may have held this process past the time, so the pipes get one more turn after it.
    const overdue = setTimeout(DRAIN_MS, undefined, { ref: false }).then(() => setImmediate()).then(() =>
      setImmediate()
    );
    await Promise.race([Promise.all([stdout.closed, stderr.closed]), overdue]);
    forget(entry);
    return exit;
  });
  const entry = { shown, pid: child.pid, ended };
  // What a command says when it is stopped reaches the log through this process, which therefore goes last.
  if (running.add(entry).size === 1) process.on("SIGTERM", noteTermination);

  const result = ended.then(([exitCode, how]) => {
    const result = new Result(stdout, stderr, exitCode);
    if (exitCode === 0 || options.nothrow) return result;
    Object.assign(error, { exitCode, message: `\`${shown}\` ${how}` });
    const outputs = ["stdout", "stderr"].map((name) => [name, { get: () => Reflect.get(result, name) }]);
    throw Object.defineProperties(error, Object.fromEntries(outputs));
  });
  /** @type {Sdk.Command} */
  const command = Object.assign(/** @type {Promise<Sdk.ShellResult>} */ (/** @type {unknown} */ (result)), {
    nothrow: () => (options.nothrow = true, command),
    quiet: () => (options.quiet = true, command),
  });
  return command;
}

function noteTermination() {
  isTerminated = true;
}

/** @param {{ shown: string, ended: Promise<unknown> }} entry */
function forget(entry) {
  if (!running.delete(entry) || running.size > 0) return;
  process.off("SIGTERM", noteTermination);
  if (isTerminated) process.kill(process.pid, "SIGTERM");
}

/**
 * @param {unknown} value
 * @returns {string[]}
 */
function wordsOf(value) {
  if (Array.isArray(value)) return value.flatMap(wordsOf);
  if (value instanceof Result || ["string", "number", "bigint", "boolean"].includes(typeof value)) {
    return [String(value)];
  }
  const what = value instanceof Promise ? "a promise, which needs an await" : value === null ? "null" : typeof value;
  throw new TypeError(`a value in a command is ${what}`);
}

/** @param {string | undefined} text */
function whole(text) {
  if (text !== undefined) return text;
  throw new RangeError(`a command's output is kept up to ${MAX_KEPT_BYTES >> 20} MiB; send more to a file`);
}

function findBash() {
  const folders = [...(process.env.PATH ?? "").split(":"), "/usr/bin", "/bin"];
  return folders.map((folder) => path.resolve(folder, "bash")).find((file) => fs.existsSync(file));
}
