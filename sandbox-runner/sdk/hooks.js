// Node's module hooks: they find the SDK and `.ts` files, and have Towline strip the types.

/** @import { LoadHookSync, ResolveHookSync } from "node:module" */
import fs from "node:fs";
import { isBuiltin } from "node:module";
import { fileURLToPath } from "node:url";
import { ask } from "./service.js";

const OWN = new URL(".", import.meta.url).href;
let service = -1;

/** @param {number} socket */
export function initialize(socket) {
  service = socket;
}

/** @type {ResolveHookSync} */
export function resolve(specifier, context, next) {
  if (specifier === "@towline/sdk") return { url: `${OWN}index.js`, format: "module", shortCircuit: true };
  if (/^\.\.?(\/|$)/.test(specifier) && context.parentURL?.match(/^file:.*\.m?ts$/)) {
    // As TypeScript itself finds them.
    const candidates = ["", ".ts", ".js", "/index.ts", "/index.js"].map((end) => specifier + end);
    const isFile = (/** @type {string} */ name) => {
      const url = new URL(name, context.parentURL);
      return fs.existsSync(url) && fs.statSync(url).isFile();
    };
    return next([...candidates, specifier.replace(/js$/, "ts")].find(isFile) ?? specifier, context);
  }
  if (/^[^./#][^:]*$/.test(specifier) && !isBuiltin(specifier)) ask(service, "package");
  return next(specifier, context);
}

/** @type {LoadHookSync} */
export function load(url, context, next) {
  if (!url.startsWith("file:") || url.startsWith(OWN)) return next(url, context);
  const source = /** @type {string | null} */ (ask(service, { load: fileURLToPath(url) }));
  return source === null ? next(url, context) : { format: "module", source, shortCircuit: true };
}
