-- One row for each job that has had a coding agent, and for each task from its start.
CREATE TABLE conversations (
    job_id       TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    -- The job with which its session began. Those that resume it share this.
    thread       TEXT NOT NULL,
    session_id   TEXT,
    session_name TEXT,
    resumed_from TEXT,
    forked_from  TEXT,
    -- The job that has prepared its worktree.
    worktree     TEXT UNIQUE,
    report       TEXT,
    -- Apart from the report, since lists leave it out.
    output       TEXT,
    proposal     TEXT
);
CREATE INDEX conversations_by_thread ON conversations (thread, job_id);
CREATE INDEX conversations_by_session ON conversations (session_id);
CREATE INDEX conversations_by_name ON conversations (session_name);

CREATE TABLE messages (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    seq        BIGINT NOT NULL,
    message    TEXT NOT NULL,
    PRIMARY KEY (attempt_id, seq)
);

-- By the agent's clock.
ALTER TABLE steps ADD COLUMN started_at BIGINT;

-- The outbox of finished runs that are still to be exported.
CREATE TABLE traces (
    run_id TEXT PRIMARY KEY REFERENCES runs ON DELETE CASCADE,
    tries  BIGINT NOT NULL DEFAULT 0,
    due_at BIGINT NOT NULL
);
CREATE INDEX traces_due ON traces (due_at);
