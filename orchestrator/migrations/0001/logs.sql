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
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    last_seq   BIGINT NOT NULL,
    first_line BIGINT NOT NULL,
    blob_key   TEXT NOT NULL,
    blob_start BIGINT NOT NULL,
    blob_end   BIGINT NOT NULL,
    PRIMARY KEY (attempt_id, last_seq)
);

-- The lines that begin or end a group or read as an error, so that a viewer need not read the log to lay it out.
CREATE TABLE log_marks (
    attempt_id TEXT NOT NULL REFERENCES attempts ON DELETE CASCADE,
    line       BIGINT NOT NULL,
    kind       TEXT NOT NULL,
    PRIMARY KEY (attempt_id, line)
);

-- Caches, artifacts and overlays. The blob of each is archives/ID.
CREATE TABLE archives (
    id         TEXT PRIMARY KEY,
    kind       TEXT NOT NULL,
    -- A cache's: its repository's id or else name, its ref, and the hash of its paths.
    owner      TEXT NOT NULL,
    git_ref    TEXT NOT NULL,
    version    TEXT NOT NULL,
    name       TEXT NOT NULL,
    size       BIGINT NOT NULL,
    -- No foreign keys: a cache outlives its run.
    job_id     TEXT,
    attempt_id TEXT,
    overwrites BIGINT NOT NULL,
    -- The row comes before its blob, so that an upload that breaks off leaves none that nothing knows of.
    is_stored  BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL,
    used_at    BIGINT NOT NULL,
    expires_at BIGINT,
    sha256     TEXT NOT NULL
);
CREATE INDEX archives_by_key ON archives (owner, git_ref, version, name) WHERE kind = 'cache';
CREATE INDEX archives_by_job ON archives (job_id);
CREATE INDEX archives_by_end ON archives (expires_at);
CREATE INDEX archives_unfinished ON archives (created_at) WHERE is_stored = 0;

-- The blobs of deleted runs, until they are deleted too.
CREATE TABLE doomed_blobs (
    blob_key TEXT PRIMARY KEY
);
