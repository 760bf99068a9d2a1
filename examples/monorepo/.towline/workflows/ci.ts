import { readdirSync, readFileSync } from "node:fs";
import { job, pr, push, rule, step, workflow } from "@towline/sdk";
import { affected } from "affected";

/** For each package, the others that it depends on. */
function graph(): Record<string, string[]> {
  const dependencies = (name: string) =>
    JSON.parse(readFileSync(`packages/${name}/package.json`, "utf8"))
      .dependencies;
  return Object.fromEntries(
    readdirSync("packages").map((
      name,
    ) => [name, Object.keys(dependencies(name) ?? {})]),
  );
}

const test = job("test", {
  runsOn: "linux",
  // An `__init__` job calls this. Where nothing is affected, the job is skipped.
  matrix: ({ changedFiles }) => ({ package: affected(graph(), changedFiles) }),
  steps: [
    step("Test", async ({ $, matrix }) => {
      await $`node --test packages/${matrix.package}/test.js`;
      return { [matrix.package]: "passed" };
    }),
  ],
  onFailure: ({ log, matrix }) =>
    log.error(`The tests of ${matrix.package} have failed`),
  cleanup: ({ log, ctx }) => log(`The job has ended as ${ctx.status}`),
});

const announce = job("announce", {
  runsOn: "linux",
  needs: [test],
  checkout: false,
  rules: [rule("is a push", ({ event }) => event.type === "push")],
  steps: [
    ({ emit, ctx }) =>
      emit("tested", { packages: Object.keys(ctx.needs.test.outputs) }),
  ],
});

export default workflow("CI", {
  on: [push(), pr()],
  concurrency: {
    group: ({ event }) => `ci-${event.ref}`,
    cancelInProgress: true,
  },
  jobs: [test, announce],
});
