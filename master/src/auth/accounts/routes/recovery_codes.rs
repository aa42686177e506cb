//! Replacing recovery codes, and confirming that they are saved.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::api::{Code, Confirmation, RecoveryCodes};

use crate::auth::accounts::passwords::Passwords;
use crate::auth::accounts::recovery_codes::{are_saved, replace};
use crate::auth::accounts::{factors, proof};
use crate::auth::logins::Caller;
use crate::auth::otp::normalise;
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::keys::digest;
use crate::platform::origin::Origin;

/// Get new recovery codes, with a second factor's code. The old ones stop working.
#[utoipa::path(post, path = "/v1/auth/totp/recovery-codes", security(("user" = [])),
    request_body = Confirmation,
    responses((status = 200, description = "Shown this once", body = RecoveryCodes)))]
pub(super) async fn replace_recovery_codes(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(confirmation): Body<Confirmation>,
) -> Result<Json<RecoveryCodes>, ApiError> {
    let (user, mut tx) = proof::confirm(&core, &passwords, origin, caller, confirmation).await?;
    if user.factors().is_empty() {
        return Err(factors::no_factor());
    }
    let codes = replace(&mut tx, user.id).await?;
    let record = Record::new(Class::Auth, "recovery_codes_replaced").by(user.id);
    record.from(origin).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(codes))
}

/// Confirm that the recovery codes are saved, by giving one, which is not used up. This lowers the
/// risk score, so a caller's word would not do.
#[utoipa::path(post, path = "/v1/auth/recovery-codes/saved", security(("user" = [])),
    request_body = Code,
    responses((status = 204, description = "They count as saved until they are replaced")))]
pub(super) async fn confirm_recovery_codes(
    State(core): State<Arc<Core>>,
    origin: Origin,
    caller: Caller,
    Body(Code { code }): Body<Code>,
) -> Result<StatusCode, ApiError> {
    let mut tx = caller.write(&core).await?;
    let was_known = are_saved(&mut tx, caller.user).await?;
    let saved = query(
        "UPDATE recovery_codes SET saved = 1 WHERE user_id = $1
         AND EXISTS (SELECT digest FROM recovery_codes WHERE user_id = $1 AND digest = $2)",
    );
    let saved = saved.bind(caller.user.to_string()).bind(digest(normalise(&code).expose()));
    if saved.execute(&mut *tx).await?.rows_affected() == 0 {
        let detail = "that is not one of this account's unused recovery codes; if they are lost, \
                      run `wavry account recovery-codes`";
        return Err(ApiError::new(401, "invalid_totp", detail));
    }
    if !was_known {
        let record = Record::new(Class::Auth, "recovery_codes_saved").by(caller.user);
        record.from(origin).write(&core.audit, &mut tx).await?;
    }
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}
