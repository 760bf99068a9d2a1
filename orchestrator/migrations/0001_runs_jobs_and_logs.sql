-- One text for SQLite and PostgreSQL: the store fills in the two types that they spell differently.
-- Ids are UUIDs as text, times are milliseconds since 1970, flags are 0 or 1, lists are JSON.

CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('runs', 0);

CREATE TABLE tokens (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    role       TEXT NOT NULL,
    hash       TEXT NOT NULL UNIQUE,
    -- Came from TOWLINE_ADMIN_TOKEN, so a new value there replaces it.
    configured BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    revoked_at BIGINT
);

CREATE TABLE agents (
    id        TEXT PRIMARY KEY,
    -- The hash of the agent's key.
    identity  TEXT NOT NULL UNIQUE,
    name      TEXT NOT NULL,
    labels    TEXT NOT NULL,
    any_label BIGINT NOT NULL,
    slots     BIGINT NOT NULL,
    status    TEXT NOT NULL,
    since     BIGINT NOT NULL,
    -- Counts its registrations, so that an old connection's end cannot touch a newer one.
    session   BIGINT NOT NULL
);

CREATE TABLE runs (
    id                 TEXT PRIMARY KEY,
    number             BIGINT NOT NULL UNIQUE,
    name               TEXT NOT NULL,
    status             TEXT NOT NULL,
    trigger_kind       TEXT NOT NULL,
    -- Empty for a run of no repository.
    repo               TEXT NOT NULL,
    rerun_of           TEXT,
    git_ref            TEXT,
    sha                TEXT,
    max_log_size_bytes BIGINT,
    revision           BIGINT NOT NULL DEFAULT 0,
    cancel_forced      BIGINT NOT NULL DEFAULT 0,
    idempotency_key    TEXT UNIQUE,
    request_hash       TEXT,
    created_at         BIGINT NOT NULL,
    started_at         BIGINT,
    finished_at        BIGINT
);
CREATE INDEX runs_by_status ON runs (status, number);
CREATE INDEX runs_by_repo ON runs (repo, number);

-- What is large and never changes lies apart from the rows that are rewritten at every change of state.
CREATE TABLE run_plans (
    run_id   TEXT PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
    plan     TEXT NOT NULL,
    -- `github`, `inputs` and `vars`.
    contexts TEXT NOT NULL
);

-- A job as it is written. Its legs share it.
CREATE TABLE job_templates (
    run_id   TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    position BIGINT NOT NULL,
    template TEXT NOT NULL,
    PRIMARY KEY (run_id, position)
);

CREATE TABLE jobs (
    id          TEXT PRIMARY KEY,
    run_id      TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    position    BIGINT NOT NULL,
    leg_index   BIGINT NOT NULL,
    -- NULL until the jobs that it needs have ended. The row then becomes the first leg, and others join it.
    leg         TEXT,
    job_key     TEXT NOT NULL,
    name        TEXT NOT NULL,
    needs       TEXT NOT NULL,
    labels      TEXT NOT NULL,
    -- The hash of `labels`, which can be too long for an index. Jobs with the same one form a queue.
    queue       TEXT NOT NULL,
    step_rows   TEXT NOT NULL,
    status      TEXT NOT NULL,
    exit_reason TEXT,
    error       TEXT,
    outputs     TEXT,
    rules       TEXT,
    reused_from TEXT,
    -- The number of its latest attempt.
    attempt     BIGINT NOT NULL DEFAULT 0,
    requeues    BIGINT NOT NULL DEFAULT 0,
    retries     BIGINT NOT NULL DEFAULT 0,
    started_at  BIGINT,
    finished_at BIGINT,
    UNIQUE (run_id, position, leg_index)
);
CREATE INDEX jobs_queued ON jobs (queue, id) WHERE status = 'queued';

-- The runs and jobs that hold a concurrency group or wait for it, in the order of `id`.
CREATE TABLE group_members (
    id                 {serial},
    repo               TEXT NOT NULL,
    -- In lower case.
    name               TEXT NOT NULL,
    run_id             TEXT NOT NULL REFERENCES runs ON DELETE CASCADE,
    -- NULL for the run as a whole.
    job_id             TEXT UNIQUE REFERENCES jobs ON DELETE CASCADE,
    cancel_in_progress BIGINT NOT NULL,
    cancel_waiting     BIGINT NOT NULL,
    holds              BIGINT NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX one_holder ON group_members (repo, name) WHERE holds = 1;
CREATE INDEX group_members_by_run ON group_members (run_id);

-- Secrets, encrypted, and variables.
CREATE TABLE settings (
    is_secret  BIGINT NOT NULL,
    -- Empty for all repositories.
    repo       TEXT NOT NULL,
    name       TEXT NOT NULL,
    value      {bytes} NOT NULL,
    updated_at BIGINT NOT NULL,
    PRIMARY KEY (is_secret, repo, name)
);

CREATE TABLE attempts (
    id          TEXT PRIMARY KEY,
    job_id      TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    number      BIGINT NOT NULL,
    agent_id    TEXT NOT NULL,
    agent_name  TEXT NOT NULL,
    context     TEXT,
    -- The last entry of its journal that is committed, and whether that is the final status.
    cursor_seq  BIGINT NOT NULL DEFAULT 0,
    complete    BIGINT NOT NULL DEFAULT 0,
    log_lines   BIGINT NOT NULL DEFAULT 0,
    log_bytes   BIGINT NOT NULL DEFAULT 0,
    archive_due BIGINT NOT NULL DEFAULT 0,
    claimed_at  BIGINT NOT NULL,
    UNIQUE (job_id, number)
);
CREATE INDEX attempts_to_archive ON attempts (id) WHERE archive_due = 1;

-- An attempt speaks for its job exactly as long as it has a row here.
CREATE TABLE leases (
    attempt_id TEXT PRIMARY KEY REFERENCES attempts ON DELETE CASCADE,
    agent_id   TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX leases_by_agent ON leases (agent_id);

CREATE TABLE steps (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    step_index BIGINT NOT NULL,
    step       TEXT NOT NULL,
    summary    TEXT,
    PRIMARY KEY (attempt_id, step_index)
);

CREATE TABLE log_batches (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    last_seq   BIGINT NOT NULL,
    -- How many lines of the log end before this batch.
    first_line BIGINT NOT NULL,
    raw_bytes  BIGINT NOT NULL,
    data       {bytes} NOT NULL,
    PRIMARY KEY (attempt_id, last_seq)
);

-- The index of a log that has moved to the blob store.
CREATE TABLE log_segments (
    attempt_id  TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    last_seq    BIGINT NOT NULL,
    first_line  BIGINT NOT NULL,
    blob_key    TEXT NOT NULL,
    blob_start  BIGINT NOT NULL,
    blob_end    BIGINT NOT NULL,
    PRIMARY KEY (attempt_id, last_seq)
);

-- Every change of a job's state.
CREATE TABLE events (
    id     {serial},
    job_id TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    status TEXT NOT NULL,
    detail TEXT,
    at     BIGINT NOT NULL
);
CREATE INDEX events_by_job ON events (job_id);
