-- `password_serial` counts changes of password, which a stronger hash of the same one is not.
CREATE TABLE users (
    id              TEXT PRIMARY KEY,
    email           TEXT NOT NULL UNIQUE,
    username        TEXT NOT NULL,
    username_key    TEXT NOT NULL UNIQUE,
    password_hash   TEXT NOT NULL,
    password_serial BIGINT NOT NULL DEFAULT 0,
    totp_secret     TEXT,
    totp_pending    TEXT,
    totp_setup_at   BIGINT NOT NULL DEFAULT 0,
    totp_step       BIGINT NOT NULL DEFAULT 0,
    email_factor    BIGINT NOT NULL DEFAULT 0,
    phone           TEXT,
    created_at      BIGINT NOT NULL
);

CREATE TABLE recovery_codes (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    digest  TEXT NOT NULL,
    saved   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (user_id, digest)
);

-- `key_login` is 1 while the device may log in by its key alone.
CREATE TABLE devices (
    user_id     TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    id          TEXT NOT NULL,
    name        TEXT NOT NULL,
    noise_key   TEXT NOT NULL,
    signing_key TEXT NOT NULL,
    -- 1 while it is in the ring. Until then, `consent` is its application to join.
    approved    BIGINT NOT NULL DEFAULT 0,
    consent     TEXT,
    key_login   BIGINT NOT NULL DEFAULT 0,
    seen_at     BIGINT NOT NULL,
    PRIMARY KEY (user_id, id)
);

-- `agent` is the hash of the user agent that the login is bound to, if it is.
CREATE TABLE logins (
    id             TEXT PRIMARY KEY,
    user_id        TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    device_id      TEXT,
    family_digest  TEXT NOT NULL UNIQUE,
    refresh_digest TEXT NOT NULL,
    agent          TEXT,
    created_at     BIGINT NOT NULL,
    expires_at     BIGINT NOT NULL,
    FOREIGN KEY (user_id, device_id) REFERENCES devices (user_id, id) ON DELETE CASCADE
);
CREATE UNIQUE INDEX logins_by_device ON logins (user_id, device_id);

-- Signatures' nonces and key logins' challenges that have been used.
CREATE TABLE nonces (
    id         TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);

-- Devices that were removed, or whose keys have leaked.
CREATE TABLE refused_devices (
    user_id   TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    id        TEXT NOT NULL,
    name      TEXT NOT NULL,
    noise_key TEXT NOT NULL,
    seen_at   BIGINT NOT NULL,
    PRIMARY KEY (user_id, id)
);

-- Recent wrong passwords and codes. Here and in the next table, an id is a daily pseudonym.
CREATE TABLE strikes (
    id           TEXT PRIMARY KEY,
    failures     BIGINT NOT NULL,
    locked_until BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL
);

CREATE TABLE familiar_addresses (
    -- The login that was there, which may have ended since.
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    address    TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX familiar_addresses_by_user ON familiar_addresses (user_id);
CREATE INDEX familiar_addresses_by_address ON familiar_addresses (address);

-- Users and devices are keyed hashes, or empty once their account is deleted.
CREATE TABLE session_history (
    id            TEXT PRIMARY KEY,
    state         TEXT NOT NULL,
    client_user   TEXT NOT NULL,
    client_device TEXT NOT NULL,
    host_user     TEXT NOT NULL,
    host_device   TEXT NOT NULL,
    relay_id      TEXT NOT NULL,
    started_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX session_history_by_client ON session_history (client_user, started_at);
CREATE INDEX session_history_by_host ON session_history (host_user, started_at);
CREATE INDEX session_history_by_expiry ON session_history (expires_at);
