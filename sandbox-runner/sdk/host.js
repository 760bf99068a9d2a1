// The process in which a job's functions run. It and Towline take turns on a socket, with one line of JSON each.

/** @import { Request } from "./tasks.js" */
import module from "node:module";
import { Socket } from "node:net";
import process from "node:process";
import { createInterface } from "node:readline";
import { setImmediate } from "node:timers/promises";
import { explain } from "./errors.js";
import * as hooks from "./hooks.js";
import { finishCommands, stopCommands } from "./shell.js";
import { carryOut } from "./tasks.js";

const MAX_MESSAGE_LENGTH = 1024 * 1024;
const MAX_PLANS_LENGTH = 8 * MAX_MESSAGE_LENGTH;

const [control, service] = process.argv.slice(2).map(Number);
const socket = new Socket({ fd: control });
const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
/** @type {((reason: unknown) => void) | undefined} Fails the task in hand. */
let fail;
/** @type {Promise<unknown>} */
let emissions = Promise.resolve();
let root = "";

// Writes wait for a full log, and so nothing is held without a bound, reordered or left for the next step.
for (const stream of [process.stdout, process.stderr]) Reflect.get(stream, "_handle")?.setBlocking?.(true);
socket.on("close", () => process.exit());
process.on("uncaughtException", (error) => fail ? fail(error) : console.error("%s", explain(error, root).details));
process.on("unhandledRejection", (reason) => {
  throw reason;
});
process.on("beforeExit", () => fail?.(new Error("it waits for a promise that nothing is left to resolve")));
if (module.registerHooks) {
  hooks.initialize(service);
  module.registerHooks({ resolve: hooks.resolve, load: hooks.load });
} else {
  module.register("./hooks.js", { parentURL: import.meta.url, data: service });
}
serve();

async function serve() {
  for (let request = await receive();; request = await exchange(await work(request)));
}

/** @param {Request} request */
async function work(request) {
  root = request.root;
  const failure = new Promise((_, reject) => fail = reject);
  let isOver = false;
  /** @type {(event: string, payload?: unknown) => Promise<string>} */
  const emitInTime = (event, payload) => {
    if (isOver) throw new Error("emit() was called after its step had ended");
    return emit(event, payload);
  };
  const done = async () => {
    const outputs = await carryOut(request, emitInTime);
    await finishCommands();
    await emissions;
    // A rejection that nothing handles is only known after this turn.
    await setImmediate();
    const given = Object.entries(outputs).filter(([, value]) => value !== undefined && typeof value !== "function");
    const texts = given.map((
      [name, value],
    ) => [name, typeof value === "string" ? value : JSON.stringify(value, plain)]);
    return lineOf({ type: "done", outputs: texts }, request.task === "compile" ? MAX_PLANS_LENGTH : MAX_MESSAGE_LENGTH);
  };
  try {
    return /** @type {string} */ (await Promise.race([done(), failure]));
  } catch (thrown) {
    fail = () => {};
    isOver = true;
    await Promise.all([stopCommands(), emissions]);
    const { details, error, exitCode } = explain(thrown, root);
    if (request.task !== "compile" && request.task !== "import") console.error("%s", details);
    const fit = (/** @type {string} */ text) => text.slice(0, MAX_MESSAGE_LENGTH / 8);
    return lineOf({ type: "failed", error: fit(error), details: fit(details), exitCode }, Infinity);
  } finally {
    fail = undefined;
    isOver = true;
  }
}

/**
 * One at a time.
 * @param {string} event
 * @param {unknown} payload
 */
function emit(event, payload = {}) {
  // Made here, where the stack still has the caller's line.
  const refusal = new Error();
  const line = lineOf({ type: "emit", event: String(event), payload }, MAX_MESSAGE_LENGTH);
  const answer = emissions = emissions.then(() => exchange(line));
  return answer.then(({ Ok, Err }) => {
    if (Err !== undefined) throw Object.assign(refusal, { message: `cannot emit ${event}: ${Err}` });
    console.log("%s", `Emitted ${event} as delivery ${Ok}`);
    return Ok;
  });
}

/**
 * @param {object} message
 * @param {number} maxLength
 */
function lineOf(message, maxLength) {
  const line = JSON.stringify(message, plain);
  if (line.length > maxLength) throw new RangeError(`what it hands on is larger than ${maxLength >> 20} MiB`);
  return `${line}\n`;
}

/**
 * What Towline can read: no half of a surrogate pair, and no BigInt.
 * @type {(key: string, value: unknown) => unknown}
 */
function plain(_, value) {
  return typeof value === "string" ? value.toWellFormed() : typeof value === "bigint" ? String(value) : value;
}

/** @param {string} line */
function exchange(line) {
  socket.write(line);
  return receive();
}

/** Only meanwhile does the socket keep Node alive, so that a function that can never finish is noticed. */
async function receive() {
  socket.ref();
  const { value, done } = await lines.next();
  if (done) process.exit();
  socket.unref();
  return JSON.parse(value);
}
