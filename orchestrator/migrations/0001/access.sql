-- One text for SQLite and PostgreSQL: the store fills in the two types that they spell differently.
-- Ids are UUIDs as text, times are milliseconds since 1970, flags are 0 or 1, lists are JSON.

CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('runs', 0);
-- The last event of the stream that has been deleted.
INSERT INTO counters (name, value) VALUES ('stream', 0);
-- This row's lock puts the changes of archives in order.
INSERT INTO counters (name, value) VALUES ('archives', 0);

CREATE TABLE tokens (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    role       TEXT NOT NULL,
    hash       TEXT NOT NULL UNIQUE,
    -- Came from TOWLINE_ADMIN_TOKEN, so a new value there replaces it.
    configured BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    revoked_at BIGINT
);

-- A browser's cookie, or a one-time link to get one. It can do what its token can, for as long as that is in force.
CREATE TABLE sessions (
    hash       TEXT PRIMARY KEY,
    token_hash TEXT NOT NULL,
    -- Only a link has one: the page that it opens.
    next       TEXT,
    expires_at BIGINT NOT NULL
);
CREATE INDEX sessions_by_token ON sessions (token_hash, expires_at);

-- Secrets, encrypted, and variables.
CREATE TABLE settings (
    is_secret  BIGINT NOT NULL,
    -- Empty for all repositories.
    repo       TEXT NOT NULL,
    name       TEXT NOT NULL,
    value      {bytes} NOT NULL,
    updated_at BIGINT NOT NULL,
    PRIMARY KEY (is_secret, repo, name)
);
