//! Deciding whether a request may go on.

use std::fmt;

use sqlx::AnyConnection;

use super::risk::{self, Risk};
use super::{profile, proof};
use crate::auth::accounts;
use crate::auth::logins::Caller;
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::origin::Origin;
use crate::platform::shared_limits;

/// What is guarded.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Lease { kbps: Option<u32> },
    Share,
    Ring,
}

/// Whether [`guard`] would pass the request and write nothing: its risk is low, and its device has
/// been at this address today.
pub(crate) async fn is_routine(
    core: &Core,
    db: &mut AnyConnection,
    caller: Caller,
    origin: Origin,
    operation: Operation,
) -> sqlx::Result<bool> {
    let (risk, is_noted) = score(core, db, caller, origin, operation).await?;
    Ok(is_noted && !risk.is_high)
}

/// Refuses a risky request, unless its login has stepped up or its user has nothing to step up with.
/// It commits by itself, since a refusal's record must outlast the request.
pub(crate) async fn guard(
    core: &Core,
    caller: Caller,
    origin: Origin,
    operation: Operation,
) -> Result<(), ApiError> {
    let (mut tx, device) = (caller.write(core).await?, caller.device().ok());
    let (risk, _) = score(core, &mut tx, caller, origin, operation).await?;
    if risk.is_high {
        let factors = accounts::factors_of(&mut tx, caller.user).await?;
        let (outcome, passes) = if factors.is_empty() {
            ("no_factor", true)
        } else if proof::is_fresh(&core.clock, &core.policy().settings, &mut tx, caller.id).await? {
            ("stepped_up", true)
        } else {
            ("step_up_required", false)
        };
        let detail = format!("operation={operation} {risk} outcome={outcome}");
        // By device, since each key login makes a new login.
        let who =
            device.map_or_else(|| caller.id.to_string(), |device| device.pseudonym(&core.keys));
        if shared_limits::is_first_this_hour(
            &core.clock,
            &core.keys,
            &mut tx,
            &format!("risk {who} {detail}"),
        )
        .await?
        {
            let record = Record::new(Class::Auth, "high_risk_operation").by(caller.user);
            record.about(caller.id).from(origin).detail(detail).write(&core.audit, &mut tx).await?;
        }
        if !passes {
            // Its profile stays as it was, or asking twice would lower the score.
            tx.commit().await?;
            let factors = accounts::name_factors(&factors);
            let detail =
                format!("this needs your second factor ({factors}); run `wavry account step-up`");
            return Err(ApiError::new(403, "step_up_required", detail));
        }
    }
    if let Some(device) = device {
        profile::note(&core.clock, &core.keys, &mut tx, device, origin, 1).await?;
    }
    Ok(tx.commit().await?)
}

/// Also says whether noting the request would leave its device's profile as it is.
async fn score(
    core: &Core,
    db: &mut AnyConnection,
    caller: Caller,
    origin: Origin,
    operation: Operation,
) -> sqlx::Result<(Risk, bool)> {
    let kbps = if let Operation::Lease { kbps } = operation { kbps } else { None };
    let (signals, is_noted) =
        profile::read(&core.clock, &core.keys, db, caller, origin, kbps).await?;
    Ok((risk::assess(signals, &core.policy().settings), is_noted))
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lease { .. } => "lease",
            Self::Share => "share",
            Self::Ring => "ring",
        })
    }
}
