//! Quarantining and releasing a relay by hand.

use wavry_protocol::RelayId;

use super::listing::unknown_relay;
use super::review::{self, Evacuation};
use super::store::Relay;
use crate::base::bus::{Event, Topic};
use crate::base::db::Tx;
use crate::base::error::Refusal;
use crate::fleet::reputation::RelayState;
use crate::platform::core::Core;

pub(crate) async fn quarantine(
    core: &Core,
    tx: &mut Tx,
    id: RelayId,
) -> Result<Evacuation, Refusal> {
    let mut relay = Relay::find(tx, id).await?.ok_or_else(unknown_relay)?;
    let change = (RelayState::Quarantined, "by an admin".to_owned());
    Ok(review::change(core, tx, &mut relay, change).await?)
}

/// Also names what the relay is released from, for the audit record.
pub(crate) async fn release(
    core: &Core,
    tx: &mut Tx,
    id: RelayId,
) -> Result<(&'static str, Evacuation), Refusal> {
    let mut relay = Relay::find(tx, id).await?.ok_or_else(unknown_relay)?;
    if relay.state == RelayState::Quarantined {
        let change = (relay.facts().fresh_start(), "released by an admin".to_owned());
        let evacuation = review::change(core, tx, &mut relay, change).await?;
        tx.publish(Topic::Replicas, Event::CheckRelay(id));
        Ok(("quarantine", evacuation))
    } else if relay.facts().held {
        relay.cleared = true;
        Ok(("sybil_hold", review::review(core, tx, &mut relay).await?))
    } else {
        let detail = "this relay is neither quarantined nor held by Sybil flags";
        Err(Refusal::new(409, "not_held", detail))
    }
}
