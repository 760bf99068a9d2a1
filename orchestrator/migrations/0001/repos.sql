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
