// Written so that an old Node can read it, and say that it is too old.

import fs from "fs";
import module from "module";
import process from "process";

if ("register" in module && Number(process.versions.node.split(".")[0]) >= 20) {
  import("./host.js");
} else {
  const error = `needs Node 20.6 or later, and this is ${process.version}`;
  const control = Number(process.argv[2]);
  fs.writeSync(control, `${JSON.stringify({ type: "failed", error, details: `TypeScript ${error}`, exitCode: 1 })}\n`);
  // Until Towline has read that and hung up.
  fs.readFileSync(control);
}
