// Says what went wrong in the workflow's own lines.

import { fileURLToPath, pathToFileURL } from "node:url";
import { inspect } from "node:util";
import { CommandError } from "./shell.js";

const OWN = new URL(".", import.meta.url);

/**
 * @param {unknown} thrown
 * @param {string} root Paths are shown from here.
 * @returns {{ details: string, error: string, exitCode: number }} `error` completes "it …".
 */
export function explain(thrown, root) {
  const isInternal = (/** @type {string} */ line) =>
    [OWN.href, fileURLToPath(OWN), "(node:", " node:", "<anonymous>)", "(index "].some((mark) => line.includes(mark));
  const shorten = (/** @type {string} */ text) =>
    text.replaceAll(`${pathToFileURL(root).href}/`, "").replaceAll(`${root}/`, "");
  const isError = thrown instanceof Error;
  const frames = (isError ? thrown.stack ?? "" : "").split("\n").filter((line) => /^\s+at /.test(line));
  const own = frames.filter((line) => !isInternal(line)).map(shorten);
  const what = shorten(isError ? thrown.message : typeof thrown === "string" ? thrown : inspect(thrown));
  const frame = own.find((line) => !line.includes("node_modules/")) ?? "";
  const place = (/ \((.+:\d+):\d+\)$/.exec(frame) ?? /at (?:async )?(.+:\d+):\d+$/.exec(frame))?.[1];

  const isCommand = thrown instanceof CommandError;
  const headline = isError && !isCommand ? `${thrown.name}: ${what}` : what;
  const cause = isError && thrown.cause !== undefined ? [`Caused by ${shorten(inspect(thrown.cause))}`] : [];
  return {
    details: [headline, ...own, ...cause].join("\n"),
    error: `${isCommand ? "failed" : "threw"}${place ? ` at ${place}` : ""}: ${headline}`,
    exitCode: isCommand ? thrown.exitCode : 1,
  };
}
