//! A relay's regular report.

use wavry_protocol::api::{Heartbeat, HeartbeatAnswer};

use super::report::RelayReport;
use super::store::{self, Relay};
use crate::base::bus::{Event, Topic};
use crate::base::clock::Clock;
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::fleet::reputation::Asns;
use crate::platform::origin::Origin;
use crate::platform::switches::{self, Target};

/// Stores a report whose `info` has been checked, and returns the relay as it then is.
pub(crate) async fn record(
    clock: &Clock,
    tx: &mut Tx,
    relay: &Relay,
    report: &Heartbeat,
    origin: Origin,
) -> Result<Relay, ApiError> {
    switches::check_ban(tx, Target::Relay(relay.relay_id), clock.now()).await?;
    let advertised = relay.advertised();
    let mut relay = store::report(tx, relay.relay_id, report, origin.ip(), clock.now()).await?;
    if relay.advertised() != advertised {
        relay.reputation.session_failed = None;
        tx.publish(Topic::Replicas, Event::CheckRelay(relay.relay_id));
    }
    Ok(relay)
}

pub(crate) fn answer(
    clock: &Clock,
    settings: &Settings,
    asns: &Asns,
    relay: Relay,
) -> HeartbeatAnswer {
    let RelayReport { relay, score, reachable, reasons, .. } =
        RelayReport::new(clock, settings, asns, relay);
    HeartbeatAnswer {
        state: relay.state.name().to_owned(),
        interval: settings.heartbeat_interval_secs,
        time: clock.now(),
        score,
        reachable,
        reasons,
    }
}
