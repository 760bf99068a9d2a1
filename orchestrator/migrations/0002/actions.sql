ALTER TABLE agents ADD COLUMN capabilities TEXT NOT NULL DEFAULT '[]';
-- Patterns for the labels that it takes where no known agent has them.
ALTER TABLE agents ADD COLUMN fallback_labels TEXT NOT NULL DEFAULT '[]';
ALTER TABLE jobs ADD COLUMN capabilities TEXT NOT NULL DEFAULT '[]';
CREATE INDEX runs_by_earlier_run ON runs (rerun_of) WHERE rerun_of IS NOT NULL;

-- An action's files are an archive of the kind 'action'. Its owner is its source, and its name is its commit.
CREATE INDEX archives_by_commit ON archives (owner, name) WHERE kind = 'action';

-- The commit that each `owner/repo@ref` stands for in a run.
CREATE TABLE run_actions (
    run_id  TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    uses    TEXT NOT NULL,
    -- Where the run has been allowed to read it from.
    source  TEXT NOT NULL,
    sha     TEXT NOT NULL,
    warning TEXT,
    PRIMARY KEY (run_id, uses)
);

-- Where a ref stood when a repository last used it.
CREATE TABLE action_refs (
    source  TEXT NOT NULL,
    git_ref TEXT NOT NULL,
    repo    TEXT NOT NULL,
    sha     TEXT NOT NULL,
    used_at BIGINT NOT NULL,
    PRIMARY KEY (source, git_ref, repo)
);

-- Those that a GitHub App has made for jobs, until they are revoked. No foreign key: that may outlast a run.
CREATE TABLE job_tokens (
    id         TEXT PRIMARY KEY,
    attempt_id TEXT NOT NULL,
    api_url    TEXT NOT NULL,
    token      {bytes} NOT NULL,
    expires_at BIGINT NOT NULL,
    -- Of the next try to revoke it, once its attempt has ended.
    due_at     BIGINT NOT NULL
);
