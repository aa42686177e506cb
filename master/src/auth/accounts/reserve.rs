//! What each member of a ring keeps for itself, of allowances that a stolen one could use up.

use sqlx::AnyConnection;

use crate::auth::devices;
use crate::auth::logins::Caller;
use crate::base::error::ApiError;
use crate::platform::rate_limits::Limits;

/// Lets a member's first calls of a `kind` each minute pass, whatever the shared allowance said.
pub(super) async fn or_reserve(
    shared: Result<(), ApiError>,
    limits: &Limits,
    db: &mut AnyConnection,
    caller: Option<Caller>,
    kind: &str,
) -> sqlx::Result<Result<(), ApiError>> {
    let Some(Ok(device)) = caller.map(|caller| caller.device()) else { return Ok(shared) };
    let is_reserved = limits.reserve.charge((device, kind)).is_ok();
    if shared.is_err() && is_reserved && devices::is_member(db, device).await? {
        return Ok(Ok(()));
    }
    Ok(shared)
}
