//! Logins and their tokens.
//!
//! A refresh token is two random parts. The first names the login for as long as it lasts, and the
//! second changes at each use. So reuse shows without a list of spent tokens.

use std::time::Duration;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, query};
use uuid::Uuid;
use wavry_protocol::api::Tokens;
use wavry_protocol::{DeviceId, Secret, Timestamp, UserId};

use super::{Caller, key_login};
use crate::app::App;
use crate::bus::{Event, Topic};
use crate::db::{Columns, Tx};
use crate::devices::DeviceRef;
use crate::http::Refusal;
use crate::keys::digest;
use crate::leases;

/// Past this, an account's least recently refreshed login ends.
const MAX_PER_USER: i64 = 256;

pub(crate) type LoginId = Uuid;

/// Begins a login. A device has one at a time, so its earlier one ends; its sessions go on.
pub(super) async fn begin(
    app: &App,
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
    let (tokens, expires_at) = mint(app, login, family.expose());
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
    .bind(app.clock.now().as_millis())
    .bind(expires_at.as_millis())
    .execute(&mut **tx)
    .await?;
    Ok((login, tokens))
}

/// The live login that `refresh_token` belongs to, or once did.
pub(super) async fn find(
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
pub(super) async fn rotate(
    app: &App,
    tx: &mut Tx,
    login: Caller,
    refresh_token: &Secret,
) -> Result<Option<Tokens>> {
    let (tokens, expires_at) = mint(app, login, family(refresh_token));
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

pub(super) async fn end(tx: &mut Tx, login: Caller) -> Result<()> {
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

/// Ends the `chosen` among `user`'s logins as [`cut_off`] does, and says how many. Their devices
/// must give the password to log in again.
pub(crate) async fn evict(
    tx: &mut Tx,
    user: UserId,
    chosen: impl Fn(LoginId) -> bool,
    now: Timestamp,
) -> Result<usize> {
    let mut ended = all_of(tx, user, now).await?;
    ended.retain(|login| chosen(login.id));
    // Sessions first, so that peers hear of it before their sockets go with their logins.
    for login in &ended {
        let Ok(device) = login.device() else { continue };
        leases::revoke_device(tx, device, now).await?;
        key_login::allow(tx, device, false).await?;
    }
    for &login in &ended {
        end(tx, login).await?;
    }
    Ok(ended.len())
}

/// Ends `login` and revokes its device's sessions, which the other peer's renewals would keep going.
pub(super) async fn cut_off(tx: &mut Tx, login: Caller, now: Timestamp) -> Result<()> {
    if let Ok(device) = login.device()
        && exists(tx, login.id, now).await?
    {
        leases::revoke_device(tx, device, now).await?;
    }
    end(tx, login).await
}

/// Revokes the sessions of each of `user`'s devices that has no login. Its logins may have ended
/// earlier, by logging out, while the other peer went on renewing.
pub(super) async fn revoke_logged_out(tx: &mut Tx, user: UserId, now: Timestamp) -> Result<()> {
    let devices = query(
        "SELECT id FROM devices WHERE user_id = $1 AND id NOT IN (SELECT device_id FROM logins
         WHERE user_id = $1 AND device_id IS NOT NULL AND expires_at > $2)",
    )
    .bind(user.to_string())
    .bind(now.as_millis())
    .fetch_all(&mut **tx)
    .await?;
    for device in devices {
        leases::revoke_device(tx, DeviceRef { user, id: device.parse("id")? }, now).await?;
    }
    Ok(())
}

async fn all_of(tx: &mut Tx, user: UserId, live_at: Timestamp) -> Result<Vec<Caller>> {
    let rows =
        query("SELECT id, user_id, device_id FROM logins WHERE user_id = $1 AND expires_at > $2")
            .bind(user.to_string())
            .bind(live_at.as_millis())
            .fetch_all(&mut **tx)
            .await?;
    rows.into_iter().map(read).collect()
}

pub(crate) async fn exists(db: &mut AnyConnection, login: LoginId, now: Timestamp) -> Result<bool> {
    let row = query("SELECT id FROM logins WHERE id = $1 AND expires_at > $2")
        .bind(login.to_string())
        .bind(now.as_millis())
        .fetch_optional(db)
        .await?;
    Ok(row.is_some())
}

/// The answer to an access token whose login has ended.
pub(crate) fn over() -> Refusal {
    Refusal::new(401, "invalid_token", "this login is over; log in again")
}

pub(super) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    let expired = query("DELETE FROM logins WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}

/// A pair of tokens, and when the login ends unless they are refreshed.
fn mint(app: &App, login: Caller, family: &str) -> (Tokens, Timestamp) {
    let (settings, now) = (&app.policy().settings, app.clock.now());
    let expires_in = settings.access_token_life_secs;
    let tokens = Tokens {
        user_id: login.user,
        login_id: login.public_id(),
        access_token: app.keys.make_token(login, now + Duration::from_secs(expires_in)),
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
