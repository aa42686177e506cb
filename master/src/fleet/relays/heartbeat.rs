//! A relay's regular report.

use wavry_protocol::api::{Heartbeat, HeartbeatAnswer};

use super::report::RelayReport;
use super::store::{self, Relay};
use crate::base::bus::{Event, Topic};
use crate::base::db::Tx;
use crate::base::error::Refusal;
use crate::fleet::reputation::Asns;
use crate::platform::core::Core;
use crate::platform::origin::Origin;
use crate::platform::switches::{self, Target};

/// Stores a report whose `info` has been checked, and returns the relay as it then is.
pub(crate) async fn record(
    core: &Core,
    tx: &mut Tx,
    relay: &Relay,
    report: &Heartbeat,
    origin: Origin,
) -> Result<Relay, Refusal> {
    switches::check_ban(tx, Target::Relay(relay.relay_id), core.clock.now()).await?;
    let advertised = relay.advertised();
    let mut relay =
        store::report(tx, relay.relay_id, report, origin.ip(), core.clock.now()).await?;
    if relay.advertised() != advertised {
        relay.standing.session_failed = None;
        tx.publish(Topic::Replicas, Event::CheckRelay(relay.relay_id));
    }
    Ok(relay)
}

pub(crate) fn answer(core: &Core, asns: &Asns, relay: Relay) -> HeartbeatAnswer {
    let RelayReport { relay, score, reachable, reasons, .. } = RelayReport::new(core, asns, relay);
    HeartbeatAnswer {
        state: relay.state.name().to_owned(),
        interval: core.policy().settings.heartbeat_interval_secs,
        time: core.clock.now(),
        score,
        reachable,
        reasons,
    }
}
