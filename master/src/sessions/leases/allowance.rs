//! Whose allowance pays for a call about a session.

use wavry_protocol::{Jti, Role};

use crate::auth::logins::Caller;
use crate::base::error::ApiError;
use crate::platform::core::Core;
use crate::sessions::store::Session;

/// Charges the user's allowance of calls, unless the caller hosts another user's session. Then
/// the session pays, or guests who come and go could spend all of the owner's.
pub(crate) async fn charge(core: &Core, caller: Caller, jti: Jti) -> Result<(), ApiError> {
    let found = Session::find(&mut *core.db.read().await?, jti).await?;
    let limits = &core.policy().limits;
    match found.map(|(session, _)| (session.devices.map(|device| device.user), session.lease)) {
        Some(([client, host], lease)) if host == caller.user && client != host => {
            limits.renewals.charge((lease.session_id, Role::Host.index()))
        }
        _ => limits.api.charge(caller.user),
    }
}
