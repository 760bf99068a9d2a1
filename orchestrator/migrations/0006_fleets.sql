-- Those that are running. The oldest leads.
CREATE TABLE orchestrators (
    id    {serial},
    -- The same for each start in one data folder, until the machine restarts.
    place TEXT NOT NULL UNIQUE,
    -- Grows while it lives. No clock is compared with another.
    beat  BIGINT NOT NULL DEFAULT 0,
    -- Hashes of what all must have in common.
    blobs TEXT NOT NULL,
    vault TEXT NOT NULL
);

ALTER TABLE agents ADD COLUMN transport TEXT NOT NULL DEFAULT 'websocket';
-- The one that has its WebSocket.
ALTER TABLE agents ADD COLUMN orchestrator BIGINT;
-- Of one without a WebSocket: when it counts as offline, unless it is heard from.
ALTER TABLE agents ADD COLUMN present_until BIGINT;
CREATE INDEX agents_by_presence ON agents (present_until) WHERE present_until IS NOT NULL;
-- A launcher that is to exit.
ALTER TABLE agents ADD COLUMN dismissed BIGINT NOT NULL DEFAULT 0;
-- These two are NULL for the orchestrator's own length.
ALTER TABLE agents ADD COLUMN lease_ms BIGINT;
ALTER TABLE leases ADD COLUMN length_ms BIGINT;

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
