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

CREATE TABLE launcher_attempts (
    attempt_id   TEXT PRIMARY KEY REFERENCES attempts ON DELETE CASCADE,
    session_name TEXT NOT NULL,
    stop_sent_at BIGINT,
    -- Of its session, which is all that is left where the launcher's own report was lost.
    stopped_at   BIGINT,
    has_failed   BIGINT
);
CREATE INDEX launcher_attempts_by_name ON launcher_attempts (session_name, attempt_id);

CREATE TABLE launcher_sessions (
    id          TEXT PRIMARY KEY,
    name        TEXT NOT NULL,
    project_dir TEXT,
    agent_name  TEXT,
    is_finished BIGINT NOT NULL DEFAULT 0,
    result      TEXT,
    created_at  BIGINT NOT NULL,
    resumed_at  BIGINT
);
CREATE INDEX launcher_sessions_by_name ON launcher_sessions (name, created_at);
