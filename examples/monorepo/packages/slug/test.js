import assert from "node:assert/strict";
import test from "node:test";
import { slug } from "./index.js";

test("slug", () => assert.equal(slug("Hello World"), "hello-world"));
