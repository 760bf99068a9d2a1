-- The event stream. It outlives the runs that it tells of.
CREATE TABLE stream (
    id          {serial},
    kind        TEXT NOT NULL,
    at          BIGINT NOT NULL,
    repo        TEXT,
    run_id      TEXT,
    run_number  BIGINT,
    job_id      TEXT,
    name        TEXT,
    status      TEXT,
    exit_reason TEXT,
    error       TEXT,
    attempt     BIGINT,
    agent_id    TEXT,
    agent_name  TEXT,
    -- Output is not copied: this is where it stands in its log.
    attempt_id  TEXT,
    after_seq   BIGINT,
    last_seq    BIGINT
);

-- Outgoing webhooks.
CREATE TABLE subscriptions (
    id         TEXT PRIMARY KEY,
    url        TEXT NOT NULL,
    secret     {bytes} NOT NULL,
    events     TEXT NOT NULL,
    repo       TEXT,
    done_to    BIGINT NOT NULL,
    tries      BIGINT NOT NULL DEFAULT 0,
    due_at     BIGINT NOT NULL DEFAULT 0,
    error      TEXT,
    created_at BIGINT NOT NULL
);

-- The outbox of finished runs that are still to be exported.
CREATE TABLE traces (
    run_id TEXT PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
    tries  BIGINT NOT NULL DEFAULT 0,
    due_at BIGINT NOT NULL
);
CREATE INDEX traces_due ON traces (due_at);
