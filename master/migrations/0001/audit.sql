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
