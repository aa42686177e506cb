-- The latest that each relay accepted. The audit log has the earlier ones.
CREATE TABLE agreements (
    relay_id    TEXT PRIMARY KEY REFERENCES relays (id) ON DELETE CASCADE,
    version     TEXT NOT NULL,
    signature   TEXT NOT NULL,
    accepted_at BIGINT NOT NULL
);
