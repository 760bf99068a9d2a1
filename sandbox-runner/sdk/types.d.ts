// The types of `@towline/sdk`, which is built into Towline. `towline compile` writes this file.

/** Export it from a file in `.towline/workflows`. */
export function workflow(name: string, options: WorkflowOptions): Workflow;
export function job(name: string, options: JobOptions): Job;
export function step(name: string, what: StepFunction | StepOptions): Step;
/** Steps without a name are called `step-1`, `step-2` and so on. */
export function step(what: StepFunction | StepOptions): Step;
/** The first rule that is false, or throws, skips its job. */
export function rule(label: string, holds: (context: RuleContext) => unknown, options?: { timeout?: Duration }): Rule;
/** An expression as in YAML, without `${{ }}`. Plain strings are never evaluated. */
export function expr(source: string): Expression;

export function push(filters?: BranchFilters & PathFilters & { tags?: Patterns; tagsIgnore?: Patterns }): Trigger;
/** `branches` are those that the pull request is for. */
export function pr(filters?: BranchFilters & PathFilters & { types?: Patterns }): Trigger;
export function release(filters?: { types?: Patterns }): Trigger;
/** A string is a cron line. */
export function schedule(when: string | Schedule): Trigger;
/** Events that a step emits, or the API. Without a name, all of them. */
export function event(...names: string[]): Trigger;

export interface Workflow {
  readonly kind: "workflow";
  readonly name: string;
  readonly options: WorkflowOptions;
}
export interface Job {
  readonly kind: "job";
  readonly name: string;
  readonly options: JobOptions;
}
export interface Step {
  readonly kind: "step";
  readonly name?: string;
  readonly options: StepOptions;
}
export interface Rule {
  readonly kind: "rule";
  readonly name: string;
  readonly options: { holds: (context: RuleContext) => unknown; timeout?: Duration };
}
export interface Trigger {
  readonly kind: "trigger";
  readonly name: string;
  readonly options: object;
}
export interface Expression {
  readonly kind: "expression";
  readonly source: string;
}

export type OneOrMany<T> = T | readonly T[];
export type Text = string | Expression;
export type Patterns = OneOrMany<string>;
/** Milliseconds, or such as `"90s"`, `"10m"` or `"2h"`. */
export type Duration = number | `${number}${"ms" | "s" | "m" | "h" | "d"}`;
export type Env = Record<string, Text | number | boolean | undefined>;
/** A value, or a function that an `__init__` job calls for it. */
export type Dynamic<T> = T | ((context: RuleContext) => T | Promise<T>);
/** Axes with `include` and `exclude`, a list of combinations, or a list of values for `matrix.value`. */
export type Matrix = Record<string, readonly unknown[]> | readonly unknown[];
/** A `__dynamic__` job calls it. Each job that it gives calls it again, to find its functions. */
export type JobGenerator = (context: RuleContext) => OneOrMany<Job> | Promise<OneOrMany<Job>>;
/** A plain object that it returns is its outputs, and its job's. What is no string becomes JSON. */
export type StepFunction = (context: StepContext) => unknown;
export type StepLike = Step | StepFunction | StepOptions;
export type Init = OneOrMany<"mise" | "auto" | StepFunction | InitOptions>;
export type Concurrency = Dynamic<Text> | {
  group: Dynamic<Text>;
  cancelInProgress?: boolean;
  queue?: "single" | "max";
};
export type ExitReason = "error" | "timeout" | "out_of_memory" | "agent_lost" | "setup_failed";

export interface BranchFilters {
  branches?: Patterns;
  branchesIgnore?: Patterns;
}
export interface PathFilters {
  paths?: Patterns;
  pathsIgnore?: Patterns;
}
export interface Schedule {
  cron?: string;
  timezone?: string;
  /** Instead of `cron`, such as `"15m"`. */
  every?: string;
  missed?: "skip" | "latest" | "all";
  missedWithin?: string;
}
export interface Input {
  type?: "string" | "boolean" | "number" | "choice";
  description?: string;
  required?: boolean;
  default?: string | number | boolean;
  options?: readonly string[];
}

export interface WorkflowOptions {
  /** A person can start any workflow. */
  on?: OneOrMany<Trigger>;
  jobs: readonly (Job | JobGenerator)[];
  concurrency?: Concurrency;
  env?: Dynamic<Env>;
  /** What a person gives who starts it. */
  inputs?: Record<string, Input>;
  /** Patterns for the files that it reads while it loads. A change to one makes the lock file out of date. */
  assets?: Patterns;
  /** Where `__build__`, `__init__` and `__dynamic__` jobs run. By default, like the first job that has a function. */
  build?: Place & { init?: Init };
}

export interface Place {
  /** Labels that the agent must have. By default any agent will do. */
  runsOn?: OneOrMany<Text>;
  container?: Text | { image: Text; env?: Env; options?: Text; credentials?: { username: Text; password: Text } };
}

export interface Hooks {
  beforeStep?: OneOrMany<StepLike>;
  afterStep?: OneOrMany<StepLike>;
  onSuccess?: OneOrMany<StepLike>;
  onFailure?: OneOrMany<StepLike>;
  onCancel?: OneOrMany<StepLike>;
  cleanup?: OneOrMany<StepLike>;
}

export interface JobOptions extends Place, Hooks {
  steps: readonly StepLike[];
  needs?: OneOrMany<Job | string>;
  /** A condition as in YAML, such as `"always()"`. */
  if?: string | Expression;
  rules?: OneOrMany<Rule>;
  /** Where a function gives an empty one, the job is skipped. */
  matrix?: Dynamic<Matrix>;
  failFast?: boolean;
  maxParallel?: number;
  env?: Dynamic<Env>;
  /** For all its functions, beside those that a function's own text names as `secrets.NAME`. */
  secrets?: readonly string[];
  init?: Init;
  timeout?: Duration;
  retry?: number | { attempts: number; on?: OneOrMany<ExitReason> };
  concurrency?: Concurrency;
  /** `false` for an empty workspace, and no clone. */
  checkout?: boolean;
  /** Its failure does not fail the run. */
  allowFailure?: boolean;
  /** Beside those that its functions return. */
  outputs?: Record<string, Text>;
}

export interface StepOptions {
  /** A function, or a script as in YAML. */
  run?: StepFunction | string;
  shell?: string;
  /** Instead of `run`, an action such as `actions/setup-node@v4` or `./.github/actions/build`. */
  uses?: string;
  with?: Env;
  /** Instead of `run`, work for a coding agent. */
  prompt?: Text;
  profile?: string;
  /** A condition as in YAML, such as `"failure()"`. */
  if?: string | Expression;
  env?: Env;
  workingDirectory?: Text;
  timeout?: Duration;
  retry?: number | { attempts: number; on?: OneOrMany<ExitReason>; delaySeconds?: number };
  /** If it fails, the later steps run, and the job fails. */
  continueOnError?: boolean;
  /** If it fails, the later steps run, and the job can pass. */
  allowFailure?: boolean;
}

export interface InitOptions extends StepOptions {
  cache?: { key: Text; paths: OneOrMany<Text>; restoreKeys?: OneOrMany<Text>; overwrite?: boolean };
}

/** What rules, dynamic values and generators get. */
export interface RuleContext {
  event: RunEvent;
  /** Of the push or the pull request. Where they are not known, every file of the checkout. */
  readonly changedFiles: string[];
  /** `process.env`. */
  env: Record<string, string | undefined>;
  $: Shell;
  log: Log;
  ctx: Facts;
  // deno-lint-ignore no-explicit-any
  matrix: Record<string, any>;
}

export interface StepContext extends RuleContext {
  /** One that is not set is undefined, as all are in the run of a fork. */
  secrets: Record<string, string | undefined>;
  /** Starts the workflows that have `event(name)`. Gives the delivery's id once it is stored. */
  emit(name: string, payload?: unknown): Promise<string>;
}

export interface RunEvent {
  /** `push`, `pull_request`, `release`, `schedule`, `repository_dispatch` or `workflow_dispatch`. */
  type: string;
  /** What a pull request or a release did, or the name of an emitted event. */
  action?: string;
  ref: string;
  /** For a pull request, the one that it comes from. */
  branch?: string;
  /** The branch that a pull request is for. */
  baseBranch?: string;
  tag?: string;
  sha: string;
  actor: string;
  /** `github.event`. Anybody may have written the text in it. */
  // deno-lint-ignore no-explicit-any
  payload: Record<string, any>;
}

export interface Facts {
  workflow: string;
  job: string;
  repository: string;
  run: { id: string; number: number; attempt: number };
  workspace: string;
  /** Of the job so far. */
  status: "success" | "failure" | "cancelled";
  inputs: Record<string, string | number | boolean>;
  vars: Record<string, string | undefined>;
  /** By their names. */
  needs: Record<string, { result: string; outputs: Record<string, string> }>;
  /** Those that have ended, by their names. */
  steps: Record<string, { outcome: string; conclusion: string; outputs: Record<string, string> }>;
  /** For the rest of the job, scripts included. */
  setEnv(name: string, value: string): void;
  addPath(folder: string): void;
}

export interface Log {
  (...parts: unknown[]): void;
  info(...parts: unknown[]): void;
  /** These two also annotate the step. Neither fails it. */
  warn(...parts: unknown[]): void;
  error(...parts: unknown[]): void;
  /** Shown where the variable `ACTIONS_STEP_DEBUG` is `true`. */
  debug(...parts: unknown[]): void;
}

export interface ShellResult {
  readonly stdout: string;
  readonly stderr: string;
  readonly exitCode: number;
}
export interface ShellOptions {
  cwd?: string;
  /** On top of `process.env`. */
  env?: Record<string, string | undefined>;
  nothrow?: boolean;
  quiet?: boolean;
}
/** It rejects where the exit code is not 0, with an error that is also a `ShellResult`. */
export interface Command extends Promise<ShellResult> {
  /** Resolves whatever the exit code. */
  nothrow(): Command;
  /** Keeps its output out of the log. */
  quiet(): Command;
}
/** A result stands for its standard output without the last line ends, and a list for one word each. */
export type Word = string | number | bigint | boolean | ShellResult;
export interface Shell {
  (script: TemplateStringsArray, ...values: OneOrMany<Word>[]): Command;
  (options: ShellOptions): Shell;
}
