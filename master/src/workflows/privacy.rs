//! A user's rights over the account's data: to have it, and to have it deleted.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use sqlx::{query, query_scalar};
use utoipa::ToSchema;
use wavry_protocol::Timestamp;
use wavry_protocol::api::{Confirmation, Profile, Share};

use crate::auth::accounts::{self, Passwords, User, recovery_codes};
use crate::auth::devices::{self, KnownDevice};
use crate::auth::logins::{self, Caller, OwnLogin};
use crate::auth::ring;
use crate::base::error::ApiError;
use crate::platform::audit::{self, Class, OwnEvent, Record};
use crate::platform::core::Core;
use crate::platform::http::{Body, Position};
use crate::platform::origin::Origin;
use crate::platform::switches::Target;
use crate::sessions::exposure::notices;
use crate::sessions::history::{self, PastSession};
use crate::sessions::revocation::{self, Scope};
use crate::sessions::shares;
use crate::workflows::recovery::{self, PastRecovery};

/// The most items in each of an export's lists.
const MAX_ITEMS: i64 = 10_000;

/// What the master holds about an account, less its secrets and hashes.
#[derive(Serialize, ToSchema)]
pub(super) struct Export {
    #[serde(flatten)]
    profile: Profile,
    /// When the account was made.
    created_at: Timestamp,
    /// When this export was.
    exported_at: Timestamp,
    /// How many recovery codes are unused.
    recovery_codes_left: i64,
    /// Whether they are confirmed as saved.
    recovery_codes_saved: bool,
    /// The number that codes are sent to.
    phone: Option<String>,
    /// Its devices.
    devices: Vec<KnownDevice>,
    /// The log of their ring.
    ring: Vec<wavry_protocol::api::RingEntry>,
    /// The recoveries asked for in the last 30 days, newest first.
    recoveries: Vec<PastRecovery>,
    /// The names that they have hosted under, in lower case.
    host_names: Vec<String>,
    /// The shares that it has given.
    shares_given: Vec<Share>,
    /// The first 10,000 hosts that are shared with it, as `owner/name`.
    shares_received: Vec<String>,
    /// Its live logins.
    logins: Vec<OwnLogin>,
    /// Its latest 10,000 sessions, newest first.
    sessions: Vec<PastSession>,
    /// The latest 10,000 audit records by it or about it, newest first.
    events: Vec<OwnEvent>,
    /// The admins' warnings to it.
    notices: Vec<wavry_protocol::api::Notice>,
}

/// Get everything that the master holds about the account.
#[utoipa::path(get, path = "/v1/me/export", security(("user" = [])),
    responses((status = 200, description = "The account's data", body = Export)))]
pub(super) async fn export_account(
    State(core): State<Arc<Core>>,
    origin: Origin,
    caller: Caller,
) -> Result<Json<Export>, ApiError> {
    core.policy().limits.exports.charge(caller.user)?;
    let mut tx = core.db.write().await?;
    let user = User::get(&mut tx, caller.user).await?;
    let record = Record::new(Class::Auth, "account_exported").by(user.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;

    let (mut db, now) = (core.db.read().await?, core.clock.now());
    Ok(Json(Export {
        profile: user.profile(),
        created_at: user.created_at,
        exported_at: now,
        recovery_codes_left: recovery_codes::count(&mut db, user.id).await?,
        recovery_codes_saved: recovery_codes::are_saved(&mut db, user.id).await?,
        phone: user.phone(&core.keys)?.map(|phone| phone.expose().into()),
        devices: devices::list(&mut db, user.id).await?,
        ring: ring::entries(&mut db, user.id, 0..u32::MAX.into()).await?,
        recoveries: recovery::list(&mut db, user.id).await?,
        host_names: query_scalar("SELECT name_key FROM hosts WHERE user_id = $1 ORDER BY name_key")
            .bind(user.id.to_string())
            .fetch_all(&mut *db)
            .await?,
        shares_given: shares::given(&mut db, user.id, MAX_ITEMS).await?,
        shares_received: shares::received(&mut db, user.id, MAX_ITEMS).await?,
        logins: logins::list(&mut db, caller, "", MAX_ITEMS, now).await?,
        sessions: history::list(&core, &mut db, user.id, Position::newest(), MAX_ITEMS).await?,
        notices: notices::notices_of(&mut db, user.id, now).await?,
        events: audit::events_of(&mut db, user.id, MAX_ITEMS).await?,
    }))
}

/// The same as `POST /v1/me/delete`, where nothing on the way refuses a DELETE with a body.
#[utoipa::path(delete, path = "/v1/me", security(("user" = [])), request_body = Confirmation,
    responses((status = 204, description = "The account is gone")))]
pub(super) async fn delete_account(
    core: State<Arc<Core>>,
    passwords: State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    confirmation: Body<Confirmation>,
) -> Result<StatusCode, ApiError> {
    erase_account(core, passwords, origin, caller, confirmation).await
}

/// Delete the account, for good. Its sessions are revoked, and the audit trail keeps only hashes.
#[utoipa::path(post, path = "/v1/me/delete", security(("user" = [])), request_body = Confirmation,
    responses((status = 204, description = "The account is gone")))]
pub(super) async fn erase_account(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<StatusCode, ApiError> {
    let (User { id: user, .. }, mut tx) =
        accounts::confirm(&core, &passwords, origin, caller, confirmation).await?;
    // Sessions first, so that peers hear of it before their sockets go with their logins.
    revocation::revoke_all(&mut tx, Scope::Of(Target::User(user)), core.clock.now()).await?;
    logins::end_all(&mut tx, user).await?;
    history::forget(&core.keys, &mut tx, user).await?;
    // Only a ban that has run out can be there. The rest of the account's rows go by cascade.
    for statement in ["DELETE FROM bans WHERE target_id = $1", "DELETE FROM users WHERE id = $1"] {
        query(statement).bind(user.to_string()).execute(&mut *tx).await?;
    }
    Record::new(Class::Auth, "account_deleted")
        .by(user)
        .from(origin)
        .write(&core.audit, &mut tx)
        .await?;
    audit::anonymise(&core.keys, &mut tx, user).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
