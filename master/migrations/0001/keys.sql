-- One row: every online key, as JSON under the storage key. The revision grows at each change.
CREATE TABLE key_ring (
    id       BIGINT PRIMARY KEY CHECK (id = 1),
    revision BIGINT NOT NULL,
    sealed   TEXT NOT NULL
);

CREATE TABLE canaries (
    id              TEXT PRIMARY KEY,
    name            TEXT NOT NULL,
    token_digest    TEXT NOT NULL UNIQUE,
    lockdown        BIGINT NOT NULL,
    created_at      BIGINT NOT NULL,
    trips           BIGINT NOT NULL,
    last_tripped_at BIGINT
);
