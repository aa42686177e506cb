//! Whose allowance pays for a call about a session.

use wavry_protocol::{Jti, Role};

use super::sessions::Session;
use crate::accounts::Caller;
use crate::app::App;
use crate::http::Refusal;

/// Charges the user's allowance of calls, unless the caller hosts another user's session. Then
/// the session pays, or guests who come and go could spend all of the owner's.
pub(crate) async fn charge(app: &App, caller: Caller, jti: Jti) -> Result<(), Refusal> {
    let found = Session::find(&mut *app.db.read().await?, jti).await?;
    let limits = &app.policy().limits;
    match found.map(|(session, _)| (session.devices.map(|device| device.user), session.lease)) {
        Some(([client, host], lease)) if host == caller.user && client != host => {
            limits.renewals.charge((lease.session_id, Role::Host.index()))
        }
        _ => limits.api.charge(caller.user),
    }
}
