-- Caches, artifacts and overlays. The blob of each is archives/ID.
CREATE TABLE archives (
    id         TEXT PRIMARY KEY,
    kind       TEXT NOT NULL,
    -- A cache's: its repository's id or else name, its ref, and the hash of its paths.
    owner      TEXT NOT NULL,
    git_ref    TEXT NOT NULL,
    version    TEXT NOT NULL,
    name       TEXT NOT NULL,
    sha256     TEXT NOT NULL,
    size       BIGINT NOT NULL,
    -- No foreign keys: a cache outlives its run.
    job_id     TEXT,
    attempt_id TEXT,
    overwrites BIGINT NOT NULL,
    -- The row comes before its blob, so that an upload that breaks off leaves none that nothing knows of.
    is_stored  BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL,
    used_at    BIGINT NOT NULL,
    expires_at BIGINT
);
CREATE INDEX archives_by_key ON archives (owner, git_ref, version, name) WHERE kind = 'cache';
CREATE INDEX archives_by_job ON archives (job_id);
CREATE INDEX archives_by_end ON archives (expires_at);
CREATE INDEX archives_unfinished ON archives (created_at) WHERE is_stored = 0;

-- Its row's lock puts the changes of archives in order.
INSERT INTO counters (name, value) VALUES ('archives', 0);

-- Of the key by which the attempt reaches them.
ALTER TABLE leases ADD COLUMN key_hash TEXT;
-- Its id, checksum and key, encrypted like a secret.
ALTER TABLE runs ADD COLUMN overlay {bytes};
