//! Quarantining and releasing a relay by hand.

use wavry_protocol::RelayId;

use super::listing::unknown_relay;
use super::review::{self, Evacuation};
use super::store::Relay;
use crate::base::bus::{Event, Topic};
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::fleet::reputation::RelayState;
use crate::platform::audit::Audit;
use crate::platform::core::Core;

pub(crate) async fn quarantine(
    clock: &Clock,
    audit: &Audit,
    tx: &mut Tx,
    id: RelayId,
) -> Result<Evacuation, ApiError> {
    let mut relay = Relay::find(tx, id).await?.ok_or_else(unknown_relay)?;
    let change = (RelayState::Quarantined, "by an admin".to_owned());
    Ok(review::change(clock, audit, tx, &mut relay, change).await?)
}

/// Also names what the relay is released from, for the audit record.
pub(crate) async fn release(
    core: &Core,
    tx: &mut Tx,
    id: RelayId,
) -> Result<(&'static str, Evacuation), ApiError> {
    let mut relay = Relay::find(tx, id).await?.ok_or_else(unknown_relay)?;
    if relay.state == RelayState::Quarantined {
        let change = (relay.facts().state_after_quarantine(), "released by an admin".to_owned());
        let evacuation = review::change(&core.clock, &core.audit, tx, &mut relay, change).await?;
        tx.publish(Topic::Replicas, Event::CheckRelay(id));
        Ok(("quarantine", evacuation))
    } else if relay.facts().held {
        relay.cleared = true;
        Ok(("sybil_hold", review::review(core, tx, &mut relay).await?))
    } else {
        let detail = "this relay is neither quarantined nor held by Sybil flags";
        Err(ApiError::new(409, "not_held", detail))
    }
}
