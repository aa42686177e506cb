-- A row for each minute in which anything happened, by its start.
CREATE TABLE activity (
    at              BIGINT PRIMARY KEY,
    sessions        BIGINT NOT NULL,
    enrolled_bytes  BIGINT NOT NULL,
    volunteer_bytes BIGINT NOT NULL,
    failed_logins   BIGINT NOT NULL
);

-- Each relay's last count of the bytes that it has forwarded.
CREATE TABLE relay_counters (
    relay_id TEXT PRIMARY KEY REFERENCES relays (id) ON DELETE CASCADE,
    bytes    BIGINT NOT NULL,
    at       BIGINT NOT NULL
);
