-- A host is online while it has a socket on a replica that is alive.
CREATE TABLE hosts (
    user_id   TEXT NOT NULL,
    name_key  TEXT NOT NULL,
    device_id TEXT NOT NULL,
    socket_id TEXT UNIQUE,
    replica   TEXT NOT NULL,
    seen_at   BIGINT NOT NULL,
    PRIMARY KEY (user_id, name_key),
    FOREIGN KEY (user_id, device_id) REFERENCES devices (user_id, id) ON DELETE CASCADE
);

-- A share follows the host's name, whichever of the owner's devices holds it.
CREATE TABLE shares (
    owner      TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    name_key   TEXT NOT NULL,
    grantee    TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (owner, name_key, grantee)
);
CREATE INDEX shares_by_grantee ON shares (grantee, name_key);

-- `claims` and `expires_at` are those of the newest lease. `kbps` is the rate asked for, or 0.
CREATE TABLE sessions (
    id            TEXT PRIMARY KEY,
    state         TEXT NOT NULL,
    client_user   TEXT NOT NULL,
    client_device TEXT NOT NULL,
    host_user     TEXT NOT NULL,
    host_device   TEXT NOT NULL,
    host_name     TEXT NOT NULL,
    relay_id      TEXT NOT NULL,
    generation    BIGINT NOT NULL,
    claims        TEXT NOT NULL,
    kbps          BIGINT NOT NULL DEFAULT 0,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL,
    FOREIGN KEY (client_user, client_device) REFERENCES devices (user_id, id) ON DELETE CASCADE,
    FOREIGN KEY (host_user, host_device) REFERENCES devices (user_id, id) ON DELETE CASCADE
);
CREATE INDEX sessions_by_client ON sessions (client_user, state, expires_at);
CREATE INDEX sessions_by_host ON sessions (host_user, host_device);
CREATE INDEX sessions_by_relay ON sessions (relay_id, created_at, state);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE leases (
    jti        TEXT PRIMARY KEY,
    session_id TEXT NOT NULL REFERENCES sessions (id) ON DELETE CASCADE,
    relay_id   TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX leases_by_session ON leases (session_id);
CREATE INDEX leases_by_expiry ON leases (expires_at);

-- Every relay that a session has had a lease on.
CREATE TABLE relay_uses (
    relay_id   TEXT NOT NULL,
    session_id TEXT NOT NULL REFERENCES session_history (id) ON DELETE CASCADE,
    began_at   BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (relay_id, session_id)
);
CREATE INDEX relay_uses_by_session ON relay_uses (session_id);

CREATE TABLE notices (
    user_id  TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    relay_id TEXT NOT NULL,
    message  TEXT NOT NULL,
    at       BIGINT NOT NULL,
    PRIMARY KEY (user_id, relay_id)
);
