-- `author`'s removal of `target` lost a race for the ring's next place, and is to be tried again.
CREATE TABLE pending_removals (
    user_id    TEXT NOT NULL REFERENCES rings (user_id) ON DELETE CASCADE,
    author     TEXT NOT NULL,
    target     TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    PRIMARY KEY (user_id, author),
    FOREIGN KEY (user_id, author) REFERENCES devices (user_id, id) ON DELETE CASCADE,
    FOREIGN KEY (user_id, target) REFERENCES devices (user_id, id) ON DELETE CASCADE
);
