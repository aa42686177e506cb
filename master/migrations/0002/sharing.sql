-- `reader` may read the whole of this user's ring while they have a share, since the user has
-- shared a host with the reader or asked for one of the reader's.
CREATE TABLE ring_readers (
    user_id TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    reader  TEXT NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    PRIMARY KEY (user_id, reader)
);
CREATE INDEX ring_readers_by_reader ON ring_readers (reader);

-- Those who have read each other's rings already, and whose devices' pins count on that.
INSERT INTO ring_readers (user_id, reader)
WITH pairs (one, other) AS (
    SELECT owner, grantee FROM shares
    UNION SELECT actor, subject FROM audit
    WHERE event = 'share_granted'
        AND actor IN (SELECT id FROM users) AND subject IN (SELECT id FROM users)
)
SELECT one, other FROM pairs UNION SELECT other, one FROM pairs;

-- Whether a session between two users may go on a volunteer's relay. With no row, it may as a
-- last resort.
CREATE TABLE session_volunteers (
    session_id TEXT PRIMARY KEY REFERENCES sessions (id) ON DELETE CASCADE,
    allowed    BIGINT NOT NULL
);
