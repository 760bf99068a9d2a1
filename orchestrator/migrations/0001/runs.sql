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
    idempotency_key    TEXT,
    request_hash       TEXT,
    created_at         BIGINT NOT NULL,
    started_at         BIGINT,
    finished_at        BIGINT,
    -- NULL where `repo` is only the name of a scope.
    repo_id            TEXT,
    event              TEXT,
    path               TEXT,
    delivery_id        TEXT,
    -- The same for the runs of one workflow that one change starts.
    fingerprint        TEXT,
    is_fork            BIGINT NOT NULL DEFAULT 0,
    awaits_approval    BIGINT NOT NULL DEFAULT 0,
    -- The name of its check at the forge, and the ref under which GitLab files that.
    status_context     TEXT,
    status_ref         TEXT,
    -- The commit's subject or the pull request's title, who caused it, and its page at the forge.
    title              TEXT,
    actor              TEXT,
    forge_url          TEXT,
    chain              TEXT,
    chain_depth        BIGINT NOT NULL DEFAULT 0,
    -- Its id, checksum and key, encrypted like a secret.
    overlay            {bytes}
);
CREATE INDEX runs_by_status ON runs (status, number);
CREATE INDEX runs_by_repo ON runs (repo, number);
CREATE INDEX runs_by_delivery ON runs (delivery_id) WHERE delivery_id IS NOT NULL;
CREATE INDEX runs_by_fingerprint ON runs (fingerprint) WHERE fingerprint IS NOT NULL;
CREATE INDEX runs_by_commit ON runs (repo_id, sha) WHERE repo_id IS NOT NULL;
CREATE INDEX runs_awaiting ON runs (repo_id) WHERE awaits_approval = 1;
CREATE INDEX runs_by_end ON runs (finished_at) WHERE finished_at IS NOT NULL;
CREATE UNIQUE INDEX runs_by_key ON runs (idempotency_key) WHERE idempotency_key IS NOT NULL;
-- For a badge, which anybody may be able to ask for.
CREATE INDEX runs_by_ref ON runs (repo, git_ref, number);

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
    -- The hash of `labels` and the repository, which can be too long for an index. Jobs with the same one form a queue.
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
    queued_at   BIGINT,
    UNIQUE (run_id, position, leg_index)
);
CREATE INDEX jobs_queued ON jobs (queue, id) WHERE status = 'queued';
CREATE INDEX jobs_by_wait ON jobs (queued_at) WHERE status = 'queued';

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

-- Every change of a job's state.
CREATE TABLE events (
    id     {serial},
    job_id TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    status TEXT NOT NULL,
    detail TEXT,
    at     BIGINT NOT NULL
);
CREATE INDEX events_by_job ON events (job_id);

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
    -- The response to its last `event.emit`.
    emitted     TEXT,
    -- Its log's last line has no end yet.
    log_open    BIGINT NOT NULL DEFAULT 0,
    log_marks   BIGINT NOT NULL DEFAULT 0,
    UNIQUE (job_id, number)
);
CREATE INDEX attempts_to_archive ON attempts (id) WHERE archive_due = 1;
CREATE INDEX attempts_by_agent ON attempts (agent_id, claimed_at);

-- An attempt speaks for its job exactly as long as it has a row here.
CREATE TABLE leases (
    attempt_id TEXT PRIMARY KEY REFERENCES attempts ON DELETE CASCADE,
    agent_id   TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    -- Of the key by which the attempt reaches caches and artifacts.
    key_hash   TEXT,
    -- NULL for the orchestrator's own length.
    length_ms  BIGINT
);
CREATE INDEX leases_by_agent ON leases (agent_id);

CREATE TABLE steps (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    step_index BIGINT NOT NULL,
    step       TEXT NOT NULL,
    summary    TEXT,
    -- The first line of the log that follows its beginning, from 1.
    log_line   BIGINT,
    -- By the agent's clock.
    started_at BIGINT,
    PRIMARY KEY (attempt_id, step_index)
);
