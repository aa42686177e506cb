//! Admins' second factors: RFC 6238 codes.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use sqlx::any::AnyRow;
use sqlx::{Row, query};
use utoipa::ToSchema;
use uuid::Uuid;
use wavry_protocol::api::TotpSecret;
use wavry_protocol::{Secret, UserId, random_bytes};
use zeroize::Zeroizing;

use super::caller::{Admin, FirstFactor, SelfService};
use super::sessions::{self, AdminSession};
use crate::auth::otp;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::platform::http::Body;

const FREE_GUESSES: u64 = 5;
const FIRST_WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(4 * 3600);

/// Proof of an admin's second factor.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct AdminCode {
    /// From the authenticator. Each works once.
    totp_code: Option<Secret>,
}

impl AdminCode {
    pub(super) fn of(body: Option<Body<Self>>) -> Option<Secret> {
        body.and_then(|Body(body)| body.totp_code)
    }
}

/// Exchange a token, and a code if you have a second factor, for a session.
#[utoipa::path(post, path = "/v1/admin/me/session", security(("admin" = [])),
    request_body = Option<AdminCode>,
    responses((status = 201, description = "The session", body = AdminSession)))]
pub(super) async fn open_admin_session(
    State(core): State<Arc<Core>>,
    FirstFactor(admin): FirstFactor,
    code: Option<Body<AdminCode>>,
) -> Result<(StatusCode, Json<AdminSession>), ApiError> {
    let mut tx = prove(&core, &admin, AdminCode::of(code)).await?;
    let session = sessions::open(&core, &mut tx, &admin).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(session)))
}

/// Make yourself a second factor, which counts once it is enabled. Replacing one needs its code.
#[utoipa::path(post, path = "/v1/admin/me/totp/setup", security(("admin" = [])),
    request_body = Option<AdminCode>,
    responses((status = 200, description = "The secret for an authenticator", body = TotpSecret)))]
pub(super) async fn set_up_admin_totp(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
    code: Option<Body<AdminCode>>,
) -> Result<Json<TotpSecret>, ApiError> {
    let mut tx = prove(&core, &admin, AdminCode::of(code)).await?;
    let secret = Zeroizing::new(random_bytes::<20>());
    let totp = otp::generator(&*secret, &format!("{} (admin)", admin.name))?;
    let otpauth_url = totp.to_url().map_err(ApiError::internal)?.into();
    query("UPDATE admins SET totp_pending = $1 WHERE id = $2")
        .bind(core.keys.seal(owner(&admin), &*secret))
        .bind(admin.id.to_string())
        .execute(&mut *tx)
        .await?;
    admin.record("admin_totp_setup").write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(TotpSecret { secret: totp.secret().to_base32().into(), otpauth_url }))
}

/// Turn your new second factor on, with its first code. Your sessions end, and a new one begins.
#[utoipa::path(post, path = "/v1/admin/me/totp/enable", security(("admin" = [])),
    request_body = AdminCode,
    responses((status = 200, description = "The new session", body = AdminSession)))]
pub(super) async fn enable_admin_totp(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
    Body(AdminCode { totp_code }): Body<AdminCode>,
) -> Result<Json<AdminSession>, ApiError> {
    let mut tx = admin.write(&core).await?;
    let row = totp_state(&mut tx, &admin).await?;
    let pending = row.try_get::<Option<String>, _>("totp_pending")?.ok_or_else(|| {
        ApiError::new(409, "totp_not_set_up", "set a second factor up before enabling it")
    })?;
    let mut tx = spend(&core, tx, &admin, &row, (&pending, 0), totp_code).await?;
    for change in [
        "UPDATE admins SET totp_secret = totp_pending, totp_pending = NULL WHERE id = $1",
        "DELETE FROM admin_sessions WHERE token_id IN
         (SELECT id FROM admin_tokens WHERE admin_id = $1)",
    ] {
        query(change).bind(admin.id.to_string()).execute(&mut *tx).await?;
    }
    admin.record("admin_totp_enabled").write(&core.audit, &mut tx).await?;
    let session = sessions::open(&core, &mut tx, &admin).await?;
    tx.commit().await?;
    Ok(Json(session))
}

/// Turn your second factor off, with its code.
#[utoipa::path(post, path = "/v1/admin/me/totp/disable", security(("admin" = [])),
    request_body = Option<AdminCode>,
    responses((status = 204, description = "A token is enough again")))]
pub(super) async fn disable_admin_totp(
    State(core): State<Arc<Core>>,
    SelfService(admin): SelfService,
    code: Option<Body<AdminCode>>,
) -> Result<StatusCode, ApiError> {
    let mut tx = prove(&core, &admin, AdminCode::of(code)).await?;
    remove(&mut tx, admin.id).await?;
    admin.record("admin_totp_disabled").write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn remove(tx: &mut Tx, admin: Uuid) -> sqlx::Result<()> {
    query("UPDATE admins SET totp_secret = NULL, totp_pending = NULL WHERE id = $1")
        .bind(admin.to_string())
        .execute(&mut **tx)
        .await
        .map(drop)
}

/// Begins a change to the admin's own access, if they have no second factor or show its code.
pub(super) async fn prove(
    core: &Core,
    admin: &Admin,
    code: Option<Secret>,
) -> Result<Tx, ApiError> {
    let mut tx = admin.write(core).await?;
    let row = totp_state(&mut tx, admin).await?;
    if let Some(sealed) = row.try_get::<Option<String>, _>("totp_secret")? {
        tx = spend(core, tx, admin, &row, (&sealed, row.try_get("totp_step")?), code).await?;
    }
    // Charged last, or a thief with no code could spend the allowance that the owner logs in by.
    core.policy().limits.self_service.charge(core, admin.id).await?;
    Ok(tx)
}

async fn totp_state(tx: &mut Tx, admin: &Admin) -> sqlx::Result<AnyRow> {
    query(
        "SELECT totp_secret, totp_pending, totp_step, wrong_codes, next_code_at
         FROM admin_tokens t JOIN admins ON admins.id = t.admin_id WHERE t.id = $1",
    )
    .bind(admin.token_id.to_string())
    .fetch_one(&mut **tx)
    .await
}

/// Uses up a code of the `sealed` secret that is later than the step `used`. The write lock makes
/// racers take turns. Wrong codes count against the token and not its admin, so that whoever
/// steals one token cannot keep the owner from logging in with another and revoking it.
async fn spend(
    core: &Core,
    mut tx: Tx,
    admin: &Admin,
    totp_state: &AnyRow,
    (sealed, used): (&str, i64),
    code: Option<Secret>,
) -> Result<Tx, ApiError> {
    let code = code.ok_or_else(|| {
        ApiError::new(401, "totp_required", "this needs the code from your authenticator")
    })?;
    let now = core.clock.now();
    let wait = totp_state.time("next_code_at")?.since(now);
    // A wait that no rule gives was set by a clock that has since been put back.
    if !wait.is_zero() && wait < 2 * LONGEST_WAIT {
        let detail = format!("too many wrong codes; try again in {} s", wait.as_secs() + 1);
        return Err(ApiError::new(429, "rate_limited", detail).retry_after(wait));
    }
    let secret = core.keys.unseal(owner(admin), sealed);
    let secret =
        secret.ok_or_else(|| ApiError::internal("an admin's TOTP secret does not decrypt"))?;
    let step = otp::matching_step(&secret, &code, now)?.filter(|&step| step > used);

    let wrong = if step.is_some() { 0 } else { totp_state.count("wrong_codes")? + 1 };
    query("UPDATE admin_tokens SET wrong_codes = $1, next_code_at = $2 WHERE id = $3")
        .bind(wrong.cast_signed())
        .bind(wait_after(wrong).map_or(0, |wait| (now + wait).as_millis()))
        .bind(admin.token_id.to_string())
        .execute(&mut *tx)
        .await?;
    let Some(step) = step else {
        let detail = format!("token={} wrong_codes={wrong}", admin.token_id);
        admin.record("admin_totp_failed").detail(detail).write(&core.audit, &mut tx).await?;
        tx.commit().await?;
        let detail = "the code is wrong or has been used; wait for the next one";
        return Err(ApiError::new(401, "invalid_totp", detail));
    };
    let spent = query("UPDATE admins SET totp_step = $1 WHERE id = $2").bind(step);
    spent.bind(admin.id.to_string()).execute(&mut *tx).await?;
    Ok(tx)
}

fn wait_after(wrong_codes: u64) -> Option<Duration> {
    let doublings = wrong_codes.checked_sub(FREE_GUESSES)?.min(16);
    Some(LONGEST_WAIT.min(FIRST_WAIT * (1 << doublings)))
}

/// Admins' ids and users' are random UUIDs alike, so a secret sealed for one opens for no other.
fn owner(admin: &Admin) -> UserId {
    UserId::from_bytes(admin.id.into_bytes())
}
