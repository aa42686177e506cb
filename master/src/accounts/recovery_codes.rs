//! Codes that each stand in for the second factor once.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::{AnyConnection, query, query_scalar};
use wavry_protocol::api::{Code, Confirmation, RecoveryCodes};
use wavry_protocol::{Secret, UserId, random_bytes};

use super::otp::normalise;
use super::{Caller, factors, proof};
use crate::app::App;
use crate::audit::{Class, Record};
use crate::db::Tx;
use crate::http::{Body, Origin, Refusal};
use crate::keys::digest;

const COUNT: usize = 10;

/// Get new recovery codes, with a second factor's code. The old ones stop working.
#[utoipa::path(post, path = "/v1/auth/totp/recovery-codes", security(("user" = [])),
    request_body = Confirmation,
    responses((status = 200, description = "Shown this once", body = RecoveryCodes)))]
pub(super) async fn replace_recovery_codes(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<Json<RecoveryCodes>, Refusal> {
    let (user, mut tx) = proof::confirm(&app, origin, caller, confirmation).await?;
    if user.factors().is_empty() {
        return Err(factors::no_factor());
    }
    let codes = replace(&mut tx, user.id).await?;
    let record = Record::new(Class::Auth, "recovery_codes_replaced").by(user.id);
    record.from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(codes))
}

/// Confirm that the recovery codes are saved, by giving one, which is not used up. This lowers the
/// risk score, so a caller's word would not do.
#[utoipa::path(post, path = "/v1/auth/recovery-codes/saved", security(("user" = [])),
    request_body = Code,
    responses((status = 204, description = "They count as saved until they are replaced")))]
pub(super) async fn confirm_recovery_codes(
    State(app): State<Arc<App>>,
    origin: Origin,
    caller: Caller,
    Body(Code { code }): Body<Code>,
) -> Result<StatusCode, Refusal> {
    let mut tx = caller.write(&app).await?;
    let was_known = are_saved(&mut tx, caller.user).await?;
    let saved = query(
        "UPDATE recovery_codes SET saved = 1 WHERE user_id = $1
         AND EXISTS (SELECT digest FROM recovery_codes WHERE user_id = $1 AND digest = $2)",
    );
    let saved = saved.bind(caller.user.to_string()).bind(digest(normalise(&code).expose()));
    if saved.execute(&mut *tx).await?.rows_affected() == 0 {
        let detail = "that is not one of this account's unused recovery codes; if they are lost, \
                      run `wavry account recovery-codes`";
        return Err(Refusal::new(401, "invalid_totp", detail));
    }
    if !was_known {
        let record = Record::new(Class::Auth, "recovery_codes_saved").by(caller.user);
        record.from(origin).write(&app, &mut tx).await?;
    }
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn replace(tx: &mut Tx, user: UserId) -> sqlx::Result<RecoveryCodes> {
    forget(tx, user).await?;
    let recovery_codes: Vec<_> = (0..COUNT).map(|_| generate()).collect();
    for code in &recovery_codes {
        query("INSERT INTO recovery_codes (user_id, digest) VALUES ($1, $2)")
            .bind(user.to_string())
            .bind(digest(normalise(code).expose()))
            .execute(&mut **tx)
            .await?;
    }
    Ok(RecoveryCodes { recovery_codes })
}

pub(super) async fn forget(tx: &mut Tx, user: UserId) -> sqlx::Result<()> {
    let codes = query("DELETE FROM recovery_codes WHERE user_id = $1").bind(user.to_string());
    codes.execute(&mut **tx).await.map(drop)
}

/// Uses up `code`, which is normalised, if it is one of `user`'s.
pub(super) async fn spend(
    app: &App,
    tx: &mut Tx,
    user: UserId,
    code: &Secret,
) -> sqlx::Result<bool> {
    let spend = query("DELETE FROM recovery_codes WHERE digest = $1 AND user_id = $2");
    let spend = spend.bind(digest(code.expose())).bind(user.to_string());
    let spent = spend.execute(&mut **tx).await?.rows_affected() == 1;
    if spent {
        Record::new(Class::Auth, "recovery_code_used").by(user).write(app, tx).await?;
    }
    Ok(spent)
}

pub(super) async fn count(db: &mut AnyConnection, user: UserId) -> sqlx::Result<i64> {
    let count = query_scalar("SELECT COUNT(*) FROM recovery_codes WHERE user_id = $1");
    count.bind(user.to_string()).fetch_one(db).await
}

/// Whether a code is left that its user has confirmed as saved.
pub(super) async fn are_saved(db: &mut AnyConnection, user: UserId) -> sqlx::Result<bool> {
    let saved = query("SELECT saved FROM recovery_codes WHERE user_id = $1 AND saved = 1 LIMIT 1");
    Ok(saved.bind(user.to_string()).fetch_optional(db).await?.is_some())
}

/// 96 random bits, in groups that are easy to copy by hand.
fn generate() -> Secret {
    [(); 6].map(|()| hex::encode(random_bytes::<2>())).join("-").into()
}
