CREATE TABLE facts (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE replicas (
    id       TEXT PRIMARY KEY,
    heard_at BIGINT NOT NULL
);

-- When each scheduled job last ran, on whichever replica.
CREATE TABLE jobs (
    name   TEXT PRIMARY KEY,
    ran_at BIGINT NOT NULL
);

-- Limits that hold across replicas: when each caller's allowance is whole again, in microseconds.
CREATE TABLE allowances (
    caller   TEXT PRIMARY KEY,
    whole_at BIGINT NOT NULL
);

CREATE TABLE bans (
    id          TEXT PRIMARY KEY,
    target_type TEXT NOT NULL,
    target_id   TEXT NOT NULL,
    reason      TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT
);
CREATE INDEX bans_by_target ON bans (target_id);
