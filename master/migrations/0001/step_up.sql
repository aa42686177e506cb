-- `holder` is the login that asked for the code, or empty for a code to log in with. `purpose` is
-- `proof`, or the channel that is being enrolled, with its sealed `phone`. `hash` is keyed.
CREATE TABLE sent_codes (
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    holder     TEXT NOT NULL,
    purpose    TEXT NOT NULL,
    phone      TEXT,
    hash       TEXT NOT NULL,
    tries_left BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (user_id, holder, purpose)
);

-- When each login last gave a second factor.
CREATE TABLE step_ups (
    login_id TEXT PRIMARY KEY REFERENCES logins (id) ON DELETE CASCADE,
    at       BIGINT NOT NULL
);

-- `address` is a daily pseudonym. `since_recovery` counts operations, and is null if there was none.
CREATE TABLE device_habits (
    user_id        TEXT NOT NULL,
    device_id      TEXT NOT NULL,
    first_seen_at  BIGINT NOT NULL,
    address        TEXT NOT NULL,
    address_at     BIGINT NOT NULL,
    since_recovery BIGINT,
    PRIMARY KEY (user_id, device_id),
    FOREIGN KEY (user_id, device_id) REFERENCES devices (user_id, id) ON DELETE CASCADE
);

-- A row for each thing done that may be done only so often. `subject` is a keyed hash.
CREATE TABLE tallies (
    id         TEXT PRIMARY KEY,
    subject    TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX tallies_by_subject ON tallies (subject, expires_at);
