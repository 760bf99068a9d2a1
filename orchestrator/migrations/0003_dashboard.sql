-- A browser's cookie, or a one-time link to get one. It can do what its token can, for as long as that is in force.
CREATE TABLE sessions (
    hash       TEXT PRIMARY KEY,
    token_hash TEXT NOT NULL,
    -- Only a link has one: the page that it opens.
    next       TEXT,
    expires_at BIGINT NOT NULL
);
CREATE INDEX sessions_by_token ON sessions (token_hash, expires_at);

-- For a badge, which anybody may be able to ask for.
CREATE INDEX runs_by_ref ON runs (repo, git_ref, number);

ALTER TABLE agents ADD COLUMN drained BIGINT NOT NULL DEFAULT 0;
CREATE INDEX attempts_by_agent ON attempts (agent_id, claimed_at);

-- Its log's last line has no end yet.
ALTER TABLE attempts ADD COLUMN log_open BIGINT NOT NULL DEFAULT 0;
ALTER TABLE attempts ADD COLUMN log_marks BIGINT NOT NULL DEFAULT 0;
-- The first line of the log that follows its beginning, from 1.
ALTER TABLE steps ADD COLUMN log_line BIGINT;

-- The lines that begin or end a group or read as an error, so that a viewer need not read the log to lay it out.
CREATE TABLE log_marks (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    line       BIGINT NOT NULL,
    kind       TEXT NOT NULL,
    PRIMARY KEY (attempt_id, line)
);
