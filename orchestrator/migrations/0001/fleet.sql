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

CREATE TABLE agents (
    id            TEXT PRIMARY KEY,
    -- The hash of the agent's key.
    identity      TEXT NOT NULL UNIQUE,
    name          TEXT NOT NULL,
    labels        TEXT NOT NULL,
    any_label     BIGINT NOT NULL,
    slots         BIGINT NOT NULL,
    status        TEXT NOT NULL,
    since         BIGINT NOT NULL,
    -- Counts its registrations, so that an old connection's end cannot touch a newer one.
    session       BIGINT NOT NULL,
    -- By its own wish, and by an operator's.
    draining      BIGINT NOT NULL DEFAULT 0,
    drained       BIGINT NOT NULL DEFAULT 0,
    transport     TEXT NOT NULL DEFAULT 'websocket',
    -- The one that has its WebSocket.
    orchestrator  BIGINT,
    -- Of one without a WebSocket: when it counts as offline, unless it is heard from.
    present_until BIGINT,
    -- A launcher that is to exit.
    dismissed     BIGINT NOT NULL DEFAULT 0,
    -- NULL for the orchestrator's own length.
    lease_ms      BIGINT
);
CREATE INDEX agents_by_presence ON agents (present_until) WHERE present_until IS NOT NULL;
