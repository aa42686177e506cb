CREATE TABLE audit (
    id      BIGINT PRIMARY KEY,
    at      BIGINT NOT NULL,
    class   TEXT NOT NULL,
    event   TEXT NOT NULL,
    actor   TEXT,
    subject TEXT,
    source  TEXT,
    detail  TEXT
);
CREATE INDEX audit_by_time ON audit (at, id);
CREATE INDEX audit_by_class ON audit (class, at, id);
CREATE INDEX audit_by_event ON audit (event, at, id);
CREATE INDEX audit_by_actor ON audit (actor, at, id);
CREATE INDEX audit_by_subject ON audit (subject, at, id);
CREATE INDEX audit_with_source ON audit (at) WHERE source IS NOT NULL;

CREATE TABLE daily_salts (
    day  BIGINT PRIMARY KEY,
    salt TEXT NOT NULL
);
