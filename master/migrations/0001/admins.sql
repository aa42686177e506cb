CREATE TABLE admins (
    id           TEXT PRIMARY KEY,
    name         TEXT NOT NULL UNIQUE,
    role         TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    totp_secret  TEXT,
    totp_pending TEXT,
    -- The latest step whose code has been used.
    totp_step    BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE admin_tokens (
    id           TEXT PRIMARY KEY,
    admin_id     TEXT NOT NULL REFERENCES admins (id) ON DELETE CASCADE,
    digest       TEXT NOT NULL UNIQUE,
    note         TEXT,
    created_at   BIGINT NOT NULL,
    expires_at   BIGINT NOT NULL,
    -- Wrong codes since the last right one, and when the next may be tried.
    wrong_codes  BIGINT NOT NULL DEFAULT 0,
    next_code_at BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX admin_tokens_by_admin ON admin_tokens (admin_id);

-- What a token is exchanged for, together with a code if its admin has a second factor.
CREATE TABLE admin_sessions (
    digest     TEXT PRIMARY KEY,
    token_id   TEXT NOT NULL REFERENCES admin_tokens (id) ON DELETE CASCADE,
    expires_at BIGINT NOT NULL
);
CREATE INDEX admin_sessions_by_token ON admin_sessions (token_id);

-- Invitations and enrolment tokens that have not been used.
CREATE TABLE vouchers (
    id         TEXT PRIMARY KEY,
    digest     TEXT NOT NULL UNIQUE,
    kind       TEXT NOT NULL,
    note       TEXT,
    created_by TEXT,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
