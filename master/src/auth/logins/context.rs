//! All that admitting a user's request needs from the database, read in one statement.

use std::time::{Duration, Instant};

use axum::http::HeaderMap;
use sqlx::{Row, query};
use wavry_protocol::PublicKey;

use super::caller::Caller;
use crate::auth::signatures;
use crate::base::db::Columns;
use crate::platform::core::Core;
use crate::platform::http::bearer;
use crate::platform::keys::TokenError;
use crate::platform::switches::Switches;

/// A request whose body takes longer than this is looked at again.
const LIFE: Duration = Duration::from_millis(50);

/// It decides nothing. The middleware reads it, and leaves it in the request for the extractors.
#[derive(Clone)]
pub(crate) struct AuthContext {
    pub(super) caller: Caller,
    pub(crate) switches: Switches,
    /// `None` if the login is over.
    pub(super) constraints: Option<LoginConstraints>,
    /// Whether the nonce in the request's headers has been used.
    pub(super) is_replay: bool,
    taken: Instant,
}

/// What a live login's requests are held to.
#[derive(Clone)]
pub(super) struct LoginConstraints {
    pub(super) signing_key: Option<PublicKey>,
    pub(super) agent: Option<String>,
    pub(super) has_ring: bool,
    pub(super) is_member: bool,
}

impl AuthContext {
    pub(super) fn is_fresh(&self) -> bool {
        self.taken.elapsed() < LIFE
    }

    /// It reads nothing unless the headers have a good access token.
    pub(crate) async fn take(
        core: &Core,
        headers: &HeaderMap,
    ) -> sqlx::Result<Result<Self, TokenError>> {
        let caller = match core.keys.read_token::<Caller>(bearer(headers), core.clock.now()) {
            Ok((caller, _)) => caller,
            Err(error) => return Ok(Err(error)),
        };
        let row = query(
            "SELECT logins.id, signing_key, agent, COALESCE(approved, 0) AS approved,
                 (SELECT COUNT(*) FROM rings WHERE rings.user_id = logins.user_id) AS rings,
                 (SELECT COUNT(*) FROM nonces WHERE nonces.id = $3) AS uses,
                 (SELECT COUNT(*) FROM facts WHERE facts.name = $4) AS lockdown,
                 (SELECT COUNT(*) FROM facts WHERE facts.name = $5) AS relay_mode_off
             FROM (SELECT 1) AS one
             LEFT JOIN logins ON logins.id = CAST($1 AS TEXT) AND expires_at > $2
             LEFT JOIN devices ON devices.user_id = logins.user_id AND devices.id = device_id",
        )
        .bind(caller.id.to_string())
        .bind(core.clock.now().as_millis())
        .bind(signatures::nonce_in(headers).unwrap_or_default())
        .bind(Switches::FACTS[0])
        .bind(Switches::FACTS[1])
        .fetch_all(&mut *core.db.read().await?)
        .await?
        .pop()
        .ok_or(sqlx::Error::RowNotFound)?;
        let constraints = LoginConstraints {
            signing_key: row.parse_optional("signing_key")?,
            agent: row.try_get("agent")?,
            has_ring: row.count("rings")? > 0,
            is_member: row.count("approved")? == 1,
        };
        Ok(Ok(Self {
            caller,
            switches: Switches::read(&row)?,
            constraints: row.try_get::<Option<String>, _>("id")?.map(|_| constraints),
            is_replay: row.count("uses")? > 0,
            taken: Instant::now(),
        }))
    }
}
