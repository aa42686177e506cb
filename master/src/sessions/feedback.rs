//! What the devices of a real session say of its relay.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRef, State};
use axum::http::StatusCode;
use sqlx::{AnyConnection, query};
use utoipa_axum::routes;
use wavry_protocol::api::{Feedback, SessionReport};
use wavry_protocol::{Jti, RelayId, Role, SessionId, Timestamp};

use crate::auth::devices;
use crate::auth::logins::UnmeteredCaller;
use crate::auth::signatures::Verifier;
use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::base::reloadable::Reloadable;
use crate::fleet::relays;
use crate::fleet::reputation::{Asns, Observation};
use crate::platform::core::Core;
use crate::platform::http::{Body, RouterState, Routes};
use crate::platform::shared_limits;
use crate::sessions::leases::{self, LeaseId, unknown_lease};
use crate::sessions::revocation;

/// Fewer packets than this say nothing of a rate of loss.
const MIN_PACKETS: u64 = 50;

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
    Arc<Verifier>: FromRef<S>,
    Reloadable<Asns>: FromRef<S>,
{
    Routes::new().routes(routes!(give_feedback))
}

/// Report how a session went on one relay, once, as either of its peers.
#[utoipa::path(post, path = "/v1/leases/{jti}/feedback", security(("user" = [])),
    params(("jti" = Jti, Path, description = "A lease for the relay that the report is about")),
    request_body = Feedback,
    responses((status = 204, description = "The report is taken")))]
pub(super) async fn give_feedback(
    State(core): State<Arc<Core>>,
    State(asns): State<Reloadable<Asns>>,
    UnmeteredCaller(caller): UnmeteredCaller,
    LeaseId(jti): LeaseId,
    Body(Feedback { report, signature }): Body<Feedback>,
) -> Result<StatusCode, ApiError> {
    leases::charge(&core, caller, jti).await?;
    let device = caller.device()?;
    let mut db = core.db.read().await?;
    Participant::find(&mut db, jti, device).await?;
    let key = devices::signing_key(&mut db, device).await?;
    drop(db);
    if !key.verifies(report.message(jti).as_bytes(), &signature) {
        let detail = "the signature is not this device's, or is for another lease or report";
        return Err(ApiError::new(403, "invalid_signature", detail));
    }

    let mut tx = core.db.write().await?;
    let participant = Participant::find(&mut tx, jti, device).await?;
    let noted = query(
        "INSERT INTO feedback_given (session_id, relay_id, role) VALUES ($1, $2, $3)
         ON CONFLICT DO NOTHING",
    )
    .bind(participant.session.to_string())
    .bind(participant.relay.to_string())
    .bind(i64::from(participant.role == Role::Host))
    .execute(&mut *tx)
    .await?;
    if noted.rows_affected() == 0 {
        let detail = "this device has already reported on this relay for this session";
        return Err(ApiError::new(409, "feedback_given", detail));
    }
    let most = core.policy().settings.evidence.feedback_per_day;
    if shared_limits::take_daily(
        &core.clock,
        &core.keys,
        &mut tx,
        &format!("feedback {} {}", device.user, participant.relay),
        most,
    )
    .await?
    {
        let observation = to_observation(report, core.clock.now().since(participant.began));
        let evacuation =
            relays::observe(&core, &asns.get(), &mut tx, participant.relay, observation).await?;
        revocation::evacuate(&mut tx, evacuation, core.clock.now()).await?;
    }
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A device's part in a session, under one of its leases.
struct Participant {
    session: SessionId,
    role: Role,
    relay: RelayId,
    began: Timestamp,
}

impl Participant {
    async fn find(db: &mut AnyConnection, jti: Jti, device: DeviceRef) -> Result<Self, ApiError> {
        let row = query(
            "SELECT sessions.*, leases.relay_id AS lease_relay
             FROM leases JOIN sessions ON sessions.id = leases.session_id WHERE leases.jti = $1",
        );
        let row = row.bind(jti.to_string()).fetch_optional(db).await?.ok_or_else(unknown_lease)?;
        let peers = [
            DeviceRef { user: row.parse("client_user")?, id: row.parse("client_device")? },
            DeviceRef { user: row.parse("host_user")?, id: row.parse("host_device")? },
        ];
        let role = Role::BOTH.into_iter().find(|role| peers[role.index()] == device);
        Ok(Self {
            role: role.ok_or_else(unknown_lease)?,
            session: row.parse("id")?,
            relay: row.parse("lease_relay")?,
            began: row.time("created_at")?,
        })
    }
}

/// A session cannot have lasted longer than its `age`, whatever the report says.
fn to_observation(report: SessionReport, age: Duration) -> Observation {
    let sent = report.packets_received.saturating_add(report.packets_lost);
    Observation::Feedback {
        weight: 1.0,
        connected: report.opened,
        loss: (sent >= MIN_PACKETS).then(|| report.packets_lost as f64 / sent as f64),
        rtt: (report.rtt_ms > 0).then(|| Duration::from_millis(report.rtt_ms.into())),
        length: Duration::from_secs(report.seconds.into()).min(age),
        ended_by_relay: report.broken,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_cannot_claim_more_than_is_possible() {
        let report = SessionReport {
            opened: true,
            broken: false,
            seconds: u32::MAX,
            packets_received: u64::MAX,
            packets_lost: u64::MAX,
            rtt_ms: 0,
        };
        let age = Duration::from_secs(9);
        assert!(matches!(to_observation(report, age),
            Observation::Feedback { loss: Some(..=1.0), length, rtt: None, .. } if length == age));
    }
}
