import assert from "node:assert/strict";
import test from "node:test";
import { total } from "./index.js";

test("total", () => assert.equal(total([100, 25]), "€1.25"));
