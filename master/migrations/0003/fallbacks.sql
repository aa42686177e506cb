-- The ways to a relay besides its UDP addresses, and what checks of them have found, as JSON.
-- A column in `relays` would break the prepared statements of replicas that are not yet upgraded.
CREATE TABLE relay_fallbacks (
    relay_id  TEXT PRIMARY KEY REFERENCES relays (id) ON DELETE CASCADE,
    fallbacks TEXT NOT NULL
);
