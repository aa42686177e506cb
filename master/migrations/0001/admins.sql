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
