-- When each kind of check on a relay is next due. `subject` is what the last one was about, and
-- `since` is when that last changed.
CREATE TABLE relay_checks (
    relay_id TEXT NOT NULL REFERENCES relays (id) ON DELETE CASCADE,
    kind     TEXT NOT NULL,
    subject  TEXT NOT NULL,
    since    BIGINT NOT NULL,
    due_at   BIGINT NOT NULL,
    PRIMARY KEY (relay_id, kind)
);

-- Where the master has sent on a relay's word. `tries` counts those since a session last worked.
CREATE TABLE tried_addresses (
    relay_id  TEXT NOT NULL,
    address   TEXT NOT NULL,
    tries     BIGINT NOT NULL,
    tried_at  BIGINT NOT NULL,
    worked_at BIGINT NOT NULL,
    PRIMARY KEY (relay_id, address)
);

-- The ends of a session that have given their feedback on a relay.
CREATE TABLE feedback_given (
    session_id TEXT NOT NULL REFERENCES sessions (id) ON DELETE CASCADE,
    relay_id   TEXT NOT NULL,
    role       BIGINT NOT NULL,
    PRIMARY KEY (session_id, relay_id, role)
);

-- An id is a keyed hash.
CREATE TABLE daily_quotas (
    id         TEXT PRIMARY KEY,
    used       BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
