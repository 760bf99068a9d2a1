// Asks Towline for what Node cannot do by itself. Each thread has a socket of its own for that.

import { Buffer } from "node:buffer";
import fs from "node:fs";

/**
 * @param {number} socket
 * @param {"fifo" | "package" | { load: string }} request
 * @returns {unknown}
 */
export function ask(socket, request) {
  fs.writeFileSync(socket, `${JSON.stringify(request)}\n`);
  const chunks = [];
  do {
    const chunk = Buffer.allocUnsafe(64 * 1024);
    const length = read(socket, chunk);
    if (length === 0) throw new Error("Towline has gone away");
    chunks.push(chunk.subarray(0, length));
  } while (chunks.at(-1)?.at(-1) !== 0x0a);
  const { Ok, Err } = JSON.parse(Buffer.concat(chunks).toString());
  if (Err !== undefined) throw typeof request === "object" ? new SyntaxError(Err) : new Error(Err);
  return Ok;
}

/**
 * @param {number} socket
 * @param {Buffer} buffer
 */
function read(socket, buffer) {
  for (;;) {
    try {
      return fs.readSync(socket, buffer);
    } catch (error) {
      // The end of a command interrupts it.
      if (/** @type {{ code?: string }} */ (error).code !== "EINTR") throw error;
    }
  }
}
