import assert from "node:assert/strict";
import test from "node:test";
import { format } from "./index.js";

test("format", () => assert.equal(format(250), "€2.50"));
