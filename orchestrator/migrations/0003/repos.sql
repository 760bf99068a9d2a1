-- Where a pull request's run builds another commit than its head: that head, which has the check and the approval.
ALTER TABLE runs ADD COLUMN head_sha TEXT;
CREATE INDEX runs_by_head ON runs (repo_id, head_sha) WHERE head_sha IS NOT NULL;
-- Where Towline has made that commit: the one that it merged the head into.
ALTER TABLE runs ADD COLUMN merged_into TEXT;
-- Why a run that needs no approval gets no secrets.
ALTER TABLE runs ADD COLUMN withheld TEXT;

-- NULL for the orchestrator's own time to live in the queue.
ALTER TABLE runs ADD COLUMN queue_ttl_ms BIGINT;
ALTER TABLE jobs ADD COLUMN expires_at BIGINT;
CREATE INDEX jobs_by_expiry ON jobs (expires_at) WHERE status = 'queued' AND expires_at IS NOT NULL;

ALTER TABLE repos ADD COLUMN has_webhook BIGINT NOT NULL DEFAULT 0;
UPDATE repos SET has_webhook = 1 WHERE seen_forge IS NOT NULL;
ALTER TABLE repos ADD COLUMN poll_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE repos ADD COLUMN poll_error TEXT;
-- No webhook brought it: a poll has found its change.
ALTER TABLE deliveries ADD COLUMN is_polled BIGINT NOT NULL DEFAULT 0;

-- Where each branch, tag and pull request stood at its last delivery, or at the first poll.
CREATE TABLE known_refs (
    repo_id   TEXT NOT NULL REFERENCES repos ON DELETE CASCADE,
    -- A ref, or a prefix of refs once all of those have been listed.
    name      TEXT NOT NULL,
    -- Empty for a pull request that has been closed.
    sha       TEXT NOT NULL,
    -- An annotated tag's commit.
    peeled    TEXT,
    -- Where it stood before, to tell a delivery that comes late.
    earlier   TEXT,
    -- A pull request's, since Gitea does not say which one has changed.
    labels    TEXT,
    is_polled BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (repo_id, name)
);

-- So that a repository which takes the name of a removed one gets its secrets and caches only at the same address.
CREATE TABLE removed_repos (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    settings   TEXT NOT NULL,
    removed_at BIGINT NOT NULL,
    -- Its secrets and variables have moved to the next table.
    is_parked  BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE parked_settings (
    repo_id    TEXT NOT NULL REFERENCES removed_repos ON DELETE CASCADE,
    is_secret  BIGINT NOT NULL,
    name       TEXT NOT NULL,
    value      {bytes} NOT NULL,
    updated_at BIGINT NOT NULL,
    PRIMARY KEY (repo_id, is_secret, name)
);
