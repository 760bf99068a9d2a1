CREATE TABLE repos (
    id             TEXT PRIMARY KEY,
    name           TEXT NOT NULL,
    settings       TEXT NOT NULL,
    -- The webhook's secret, the token and the App's key, encrypted together.
    secrets        {bytes} NOT NULL,
    -- Counts the changes of those two, so that what an older address or token met with is not noted.
    edits          BIGINT NOT NULL DEFAULT 0,
    -- Whose webhook it last had.
    seen_forge     TEXT,
    default_branch TEXT,
    error          TEXT,
    status_error   TEXT,
    -- When a delivery last came with a wrong signature, or none.
    refused_at     BIGINT,
    -- By the forge's rate limit.
    paused_until   BIGINT NOT NULL DEFAULT 0,
    -- When its default branch is read for schedules, and how often that has been asked for.
    survey_at      BIGINT NOT NULL DEFAULT 0,
    surveys_asked  BIGINT NOT NULL DEFAULT 0,
    -- The row then stays until its runs have ended and their last statuses have gone out.
    removed        BIGINT NOT NULL DEFAULT 0,
    created_at     BIGINT NOT NULL
);
CREATE UNIQUE INDEX repos_by_name ON repos (name) WHERE removed = 0;

CREATE TABLE disabled_workflows (
    repo_id TEXT NOT NULL REFERENCES repos ON DELETE CASCADE,
    file    TEXT NOT NULL,
    PRIMARY KEY (repo_id, file)
);

-- The commits of forks that may run.
CREATE TABLE approvals (
    repo_id     TEXT NOT NULL REFERENCES repos ON DELETE CASCADE,
    sha         TEXT NOT NULL,
    approved_by TEXT NOT NULL,
    approved_at BIGINT NOT NULL,
    PRIMARY KEY (repo_id, sha)
);

CREATE TABLE schedules (
    -- The hash of its repository, its file and its text.
    id       TEXT PRIMARY KEY,
    repo_id  TEXT NOT NULL REFERENCES repos ON DELETE CASCADE,
    path     TEXT NOT NULL,
    schedule TEXT NOT NULL,
    next_at  BIGINT,
    last_at  BIGINT
);
CREATE INDEX schedules_by_repo ON schedules (repo_id);
CREATE INDEX schedules_due ON schedules (next_at);

CREATE TABLE deliveries (
    -- The order of arrival, which a clock that is put back cannot upset.
    number      {serial},
    id          TEXT NOT NULL UNIQUE,
    repo        TEXT NOT NULL,
    source      TEXT NOT NULL,
    -- The sender's own id for it.
    external_id TEXT,
    event       TEXT NOT NULL,
    action      TEXT,
    git_ref     TEXT,
    sha         TEXT,
    -- Those of one lane keep their order: a ref, or a schedule.
    lane        TEXT NOT NULL,
    status      TEXT NOT NULL,
    outcome     TEXT NOT NULL,
    tries       BIGINT NOT NULL DEFAULT 0,
    due_at      BIGINT NOT NULL,
    replay_of   TEXT,
    -- The run with which a chain of emitted events began.
    chain       TEXT,
    received_at BIGINT NOT NULL,
    occurrence  TEXT NOT NULL,
    UNIQUE (repo, external_id)
);
CREATE INDEX deliveries_by_repo ON deliveries (repo, number);
CREATE INDEX deliveries_pending ON deliveries (repo, number, due_at, lane) WHERE status = 'pending';
CREATE INDEX deliveries_by_chain ON deliveries (chain) WHERE chain IS NOT NULL;
CREATE INDEX deliveries_by_age ON deliveries (received_at);

-- NULL where `repo` is only the name of a scope.
ALTER TABLE runs ADD COLUMN repo_id TEXT;
ALTER TABLE runs ADD COLUMN event TEXT;
ALTER TABLE runs ADD COLUMN path TEXT;
ALTER TABLE runs ADD COLUMN delivery_id TEXT;
-- The same for the runs of one workflow that one change starts.
ALTER TABLE runs ADD COLUMN fingerprint TEXT;
ALTER TABLE runs ADD COLUMN is_fork BIGINT NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN awaits_approval BIGINT NOT NULL DEFAULT 0;
-- The name of its check at the forge, and the ref under which GitLab files that.
ALTER TABLE runs ADD COLUMN status_context TEXT;
ALTER TABLE runs ADD COLUMN status_ref TEXT;
-- The commit's subject or the pull request's title, who caused it, and its page at the forge.
ALTER TABLE runs ADD COLUMN title TEXT;
ALTER TABLE runs ADD COLUMN actor TEXT;
ALTER TABLE runs ADD COLUMN forge_url TEXT;
ALTER TABLE runs ADD COLUMN chain TEXT;
ALTER TABLE runs ADD COLUMN chain_depth BIGINT NOT NULL DEFAULT 0;
CREATE INDEX runs_by_delivery ON runs (delivery_id) WHERE delivery_id IS NOT NULL;
CREATE INDEX runs_by_fingerprint ON runs (fingerprint) WHERE fingerprint IS NOT NULL;
CREATE INDEX runs_by_commit ON runs (repo_id, sha) WHERE repo_id IS NOT NULL;
CREATE INDEX runs_awaiting ON runs (repo_id) WHERE awaits_approval = 1;
CREATE INDEX runs_by_end ON runs (finished_at);

ALTER TABLE jobs ADD COLUMN queued_at BIGINT;
UPDATE jobs SET queued_at = (SELECT MAX(at) FROM events WHERE job_id = jobs.id) WHERE status = 'queued';
CREATE INDEX jobs_by_wait ON jobs (queued_at) WHERE status = 'queued';

-- The response to its last `event.emit`.
ALTER TABLE attempts ADD COLUMN emitted TEXT;

-- The outbox of commit statuses. Those of one check of one commit go out in the order of `id`.
CREATE TABLE statuses (
    id          {serial},
    repo_id     TEXT NOT NULL REFERENCES repos ON DELETE CASCADE,
    sha         TEXT NOT NULL,
    context     TEXT NOT NULL,
    git_ref     TEXT,
    run_id      TEXT NOT NULL,
    status      TEXT NOT NULL,
    description TEXT NOT NULL,
    tries       BIGINT NOT NULL DEFAULT 0,
    due_at      BIGINT NOT NULL,
    created_at  BIGINT NOT NULL
);
CREATE INDEX statuses_by_check ON statuses (repo_id, sha, context, id);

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
-- The last event that has been deleted.
INSERT INTO counters (name, value) VALUES ('stream', 0);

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

-- The blobs of deleted runs, until they are deleted too.
CREATE TABLE doomed_blobs (
    blob_key TEXT PRIMARY KEY
);
