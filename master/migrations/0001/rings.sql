-- `state` is what the entries come to. `vault` is sealed by the account's devices.
CREATE TABLE rings (
    user_id    TEXT PRIMARY KEY REFERENCES users (id) ON DELETE CASCADE,
    state      TEXT NOT NULL,
    vault      TEXT NOT NULL,
    changed_at BIGINT NOT NULL
);

CREATE TABLE ring_entries (
    user_id TEXT NOT NULL REFERENCES rings (user_id) ON DELETE CASCADE,
    place   BIGINT NOT NULL,
    entry   TEXT NOT NULL,
    PRIMARY KEY (user_id, place)
);
