//! Logins and their tokens.
//!
//! A refresh token is two random parts. The first names the login for as long as it lasts, and the
//! second changes at each use. So reuse shows without a list of spent tokens.

use std::time::Duration;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, query};
use wavry_protocol::api::Tokens;
use wavry_protocol::{DeviceId, Secret, Timestamp, UserId};

use super::caller::Caller;
use crate::base::bus::{Event, Topic};
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::ids::LoginId;
use crate::platform::core::Core;
use crate::platform::keys::digest;

/// Past this, an account's least recently refreshed login ends.
const MAX_PER_USER: i64 = 256;

/// Begins a login. A device has one at a time, so its earlier one ends; its sessions go on.
pub(crate) async fn begin(
    core: &Core,
    tx: &mut Tx,
    user: UserId,
    device: Option<DeviceId>,
) -> Result<(Caller, Tokens)> {
    let earlier =
        query("SELECT id, user_id, device_id FROM logins WHERE user_id = $1 AND device_id = $2")
            .bind(user.to_string())
            .bind(device.map(|device| device.to_string()).unwrap_or_default())
            .fetch_optional(&mut **tx)
            .await?;
    if let Some(row) = earlier {
        end(tx, read(row)?).await?;
    }
    let crowded_out = query(
        "SELECT id, user_id, device_id FROM logins WHERE user_id = $1
         ORDER BY expires_at DESC LIMIT $2 OFFSET $2 - 1",
    )
    .bind(user.to_string())
    .bind(MAX_PER_USER)
    .fetch_all(&mut **tx)
    .await?;
    for row in crowded_out {
        end(tx, read(row)?).await?;
    }

    let (login, family) = (Caller::new(user, device), Secret::random());
    let (tokens, expires_at) = mint(core, login, family.expose());
    query(
        "INSERT INTO logins
         (id, user_id, device_id, family_digest, refresh_digest, created_at, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7)",
    )
    .bind(login.id.to_string())
    .bind(user.to_string())
    .bind(device.map(|device| device.to_string()))
    .bind(digest(family.expose()))
    .bind(digest(tokens.refresh_token.expose()))
    .bind(core.clock.now().as_millis())
    .bind(expires_at.as_millis())
    .execute(&mut **tx)
    .await?;
    Ok((login, tokens))
}

/// The live login that `refresh_token` belongs to, or once did.
pub(crate) async fn find(
    db: &mut AnyConnection,
    refresh_token: &Secret,
    now: Timestamp,
) -> Result<Option<Caller>> {
    query("SELECT id, user_id, device_id FROM logins WHERE family_digest = $1 AND expires_at > $2")
        .bind(digest(family(refresh_token)))
        .bind(now.as_millis())
        .fetch_optional(db)
        .await?
        .map(read)
        .transpose()
}

/// The next tokens, or `None` if `refresh_token` is not the login's latest.
pub(crate) async fn rotate(
    core: &Core,
    tx: &mut Tx,
    login: Caller,
    refresh_token: &Secret,
) -> Result<Option<Tokens>> {
    let (tokens, expires_at) = mint(core, login, family(refresh_token));
    let updated = query(
        "UPDATE logins SET refresh_digest = $1, expires_at = $2
         WHERE id = $3 AND refresh_digest = $4",
    )
    .bind(digest(tokens.refresh_token.expose()))
    .bind(expires_at.as_millis())
    .bind(login.id.to_string())
    .bind(digest(refresh_token.expose().trim()))
    .execute(&mut **tx)
    .await?;
    Ok((updated.rows_affected() == 1).then_some(tokens))
}

pub(crate) async fn end(tx: &mut Tx, login: Caller) -> Result<()> {
    query("DELETE FROM logins WHERE id = $1").bind(login.id.to_string()).execute(&mut **tx).await?;
    if let Ok(device) = login.device() {
        tx.publish(Topic::Device(device), Event::LoginEnded(login.id));
    }
    Ok(())
}

/// Ends every login of `user`.
pub(crate) async fn end_all(tx: &mut Tx, user: UserId) -> Result<()> {
    for login in all_of(tx, user, Timestamp::from_millis(0)).await? {
        end(tx, login).await?;
    }
    Ok(())
}

pub(crate) async fn all_of(tx: &mut Tx, user: UserId, live_at: Timestamp) -> Result<Vec<Caller>> {
    let rows =
        query("SELECT id, user_id, device_id FROM logins WHERE user_id = $1 AND expires_at > $2")
            .bind(user.to_string())
            .bind(live_at.as_millis())
            .fetch_all(&mut **tx)
            .await?;
    rows.into_iter().map(read).collect()
}

pub(crate) async fn is_live(
    db: &mut AnyConnection,
    login: LoginId,
    now: Timestamp,
) -> Result<bool> {
    let row = query("SELECT id FROM logins WHERE id = $1 AND expires_at > $2")
        .bind(login.to_string())
        .bind(now.as_millis())
        .fetch_optional(db)
        .await?;
    Ok(row.is_some())
}

/// The answer to an access token whose login has ended.
pub(crate) fn ended_error() -> ApiError {
    ApiError::new(401, "invalid_token", "this login is over; log in again")
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    let expired = query("DELETE FROM logins WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}

/// A pair of tokens, and when the login ends unless they are refreshed.
fn mint(core: &Core, login: Caller, family: &str) -> (Tokens, Timestamp) {
    let (settings, now) = (&core.policy().settings, core.clock.now());
    let expires_in = settings.access_token_life_secs;
    let tokens = Tokens {
        user_id: login.user,
        login_id: login.public_id(),
        access_token: core.keys.make_token(login, now + Duration::from_secs(expires_in)),
        refresh_token: format!("{family}.{}", Secret::random().expose()).into(),
        expires_in,
        device_id: login.device,
    };
    (tokens, now + Duration::from_secs(settings.refresh_token_life_secs))
}

fn family(refresh_token: &Secret) -> &str {
    refresh_token.expose().trim().split_once('.').map_or("", |(family, _)| family)
}

fn read(row: AnyRow) -> Result<Caller> {
    Ok(Caller {
        id: row.parse("id")?,
        user: row.parse("user_id")?,
        device: row.parse_optional("device_id")?,
    })
}

impl Caller {
    /// Takes the write lock, unless the login has ended since the request was admitted.
    pub(crate) async fn write(&self, core: &Core) -> Result<Tx, ApiError> {
        let mut tx = core.db.write().await?;
        let live = is_live(&mut tx, self.id, core.clock.now()).await?;
        live.then_some(tx).ok_or_else(ended_error)
    }
}
