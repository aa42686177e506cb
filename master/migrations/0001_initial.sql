-- Only TEXT and BIGINT, which SQLite and PostgreSQL read alike. Times are milliseconds since 1970.
-- A column named `digest` or `*_digest` holds the SHA-256 of a random secret.

CREATE TABLE facts (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE admins (
    id           TEXT PRIMARY KEY,
    token_digest TEXT NOT NULL UNIQUE,
    created_at   BIGINT NOT NULL
);

-- Invitations and enrolment tokens that have not been used.
CREATE TABLE vouchers (
    digest     TEXT PRIMARY KEY,
    kind       TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE users (
    id            TEXT PRIMARY KEY,
    email         TEXT NOT NULL UNIQUE,
    username      TEXT NOT NULL,
    username_key  TEXT NOT NULL UNIQUE,
    password_hash TEXT NOT NULL,
    totp_secret   TEXT,
    totp_pending  TEXT,
    totp_step     BIGINT NOT NULL DEFAULT 0,
    created_at    BIGINT NOT NULL
);

CREATE TABLE recovery_codes (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    digest  TEXT NOT NULL,
    PRIMARY KEY (user_id, digest)
);

CREATE TABLE devices (
    user_id   TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    id        TEXT NOT NULL,
    name      TEXT NOT NULL,
    noise_key TEXT NOT NULL,
    seen_at   BIGINT NOT NULL,
    PRIMARY KEY (user_id, id)
);

CREATE TABLE logins (
    id             TEXT PRIMARY KEY,
    user_id        TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    device_id      TEXT,
    family_digest  TEXT NOT NULL UNIQUE,
    refresh_digest TEXT NOT NULL,
    created_at     BIGINT NOT NULL,
    expires_at     BIGINT NOT NULL,
    FOREIGN KEY (user_id, device_id) REFERENCES devices (user_id, id) ON DELETE CASCADE
);
CREATE INDEX logins_by_device ON logins (user_id, device_id);

-- A host is online while it has a socket.
CREATE TABLE hosts (
    user_id   TEXT NOT NULL,
    name_key  TEXT NOT NULL,
    device_id TEXT NOT NULL,
    socket_id TEXT UNIQUE,
    seen_at   BIGINT NOT NULL,
    PRIMARY KEY (user_id, name_key),
    FOREIGN KEY (user_id, device_id) REFERENCES devices (user_id, id) ON DELETE CASCADE
);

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
    heard_at           BIGINT NOT NULL
);
CREATE INDEX relays_by_source ON relays (source);

CREATE TABLE spent_challenges (
    id         TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);

-- `claims` and `expires_at` are those of the newest lease.
CREATE TABLE sessions (
    id            TEXT PRIMARY KEY,
    state         TEXT NOT NULL,
    client_user   TEXT NOT NULL,
    client_device TEXT NOT NULL,
    host_user     TEXT NOT NULL,
    host_device   TEXT NOT NULL,
    relay_id      TEXT NOT NULL,
    generation    BIGINT NOT NULL,
    claims        TEXT NOT NULL,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL,
    FOREIGN KEY (client_user, client_device) REFERENCES devices (user_id, id) ON DELETE CASCADE,
    FOREIGN KEY (host_user, host_device) REFERENCES devices (user_id, id) ON DELETE CASCADE
);
CREATE INDEX sessions_by_client ON sessions (client_user, client_device);
CREATE INDEX sessions_by_host ON sessions (host_user, host_device);
CREATE INDEX sessions_by_relay ON sessions (relay_id, created_at);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE leases (
    jti        TEXT PRIMARY KEY,
    session_id TEXT NOT NULL REFERENCES sessions (id) ON DELETE CASCADE,
    expires_at BIGINT NOT NULL
);
CREATE INDEX leases_by_session ON leases (session_id);
CREATE INDEX leases_by_expiry ON leases (expires_at);

-- Apart from `sessions`, so that deleting a device or an account takes no revocation back.
CREATE TABLE revocations (
    relay_id   TEXT NOT NULL,
    session_id TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (relay_id, session_id)
);

CREATE TABLE audit (
    id      TEXT PRIMARY KEY,
    at      BIGINT NOT NULL,
    class   TEXT NOT NULL,
    event   TEXT NOT NULL,
    actor   TEXT,
    subject TEXT,
    source  TEXT,
    detail  TEXT
);
CREATE INDEX audit_by_class ON audit (class, at);

CREATE TABLE daily_salts (
    day  BIGINT PRIMARY KEY,
    salt TEXT NOT NULL
);
