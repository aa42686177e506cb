CREATE TABLE relays (
    id                 TEXT PRIMARY KEY,
    state              TEXT NOT NULL,
    enrolled           BIGINT NOT NULL,
    source             TEXT NOT NULL,
    noise_key          TEXT NOT NULL,
    addresses          TEXT NOT NULL,
    region             TEXT,
    version            TEXT NOT NULL,
    max_sessions       BIGINT NOT NULL,
    max_bandwidth_mbps BIGINT NOT NULL,
    sessions           BIGINT NOT NULL,
    draining           BIGINT NOT NULL,
    created_at         BIGINT NOT NULL,
    heard_at           BIGINT NOT NULL,
    clock_ahead_ms     BIGINT,
    seen_ip            TEXT,
    standing           TEXT NOT NULL,
    failing_since      BIGINT,
    verified           TEXT NOT NULL,
    flags              TEXT NOT NULL,
    cleared            BIGINT NOT NULL
);
CREATE INDEX relays_by_source ON relays (source);

CREATE TABLE spent_challenges (
    id         TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);

-- Apart from `sessions`, so that deleting a device or an account takes no revocation back.
CREATE TABLE revocations (
    relay_id   TEXT NOT NULL,
    session_id TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (relay_id, session_id)
);
