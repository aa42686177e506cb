-- `state` is `pending`, `approved`, `finalised`, `expired` or `cancelled`.
CREATE TABLE recovery_tickets (
    id           TEXT PRIMARY KEY,
    user_id      TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    device_id    TEXT NOT NULL,
    token_digest TEXT NOT NULL UNIQUE,
    state        TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL
);
CREATE INDEX recovery_tickets_by_user ON recovery_tickets (user_id, created_at);
