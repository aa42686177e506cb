//! Storing the fallbacks that a relay may advertise, and what checks find of them.

use std::net::IpAddr;

use sqlx::{Result, query};
use tracing::{info, warn};
use wavry_protocol::api::Fallbacks;
use wavry_protocol::{RelayId, Timestamp};

use super::fallbacks::{MasterRefusal, StoredFallbacks};
use super::store::Relay;
use crate::base::bus::{Event, Topic};
use crate::base::db::{Tx, to_json};
use crate::fleet::reputation::Route;
use crate::platform::core::Core;
use crate::platform::replicas;

/// Takes `fallbacks`, which have been checked, in place of those that the relay had. What it may
/// not advertise is left out, since a refusal would cost it its UDP too.
pub(crate) async fn advertise_fallbacks(
    core: &Core,
    tx: &mut Tx,
    relay: &mut Relay,
    mut fallbacks: Fallbacks,
    seen: IpAddr,
) -> Result<()> {
    // Peers send to these on their own network, and the master cannot verify them.
    if !(relay.enrolled && is_private(seen)) {
        fallbacks.local.clear();
    }
    let refusal = match fallbacks.tcp.iter().any(|it| it == Fallbacks::MASTER) {
        true => refuse_master(core, tx, relay, seen).await?,
        false => None,
    };
    fallbacks.tcp.retain(|it| refusal.is_none() || it != Fallbacks::MASTER);

    let (before, noise_key) = (relay.fallbacks.clone(), relay.advertised().noise_key);
    relay.fallbacks.advertise(fallbacks, refusal, noise_key);
    if relay.fallbacks != before {
        save(tx, relay).await?;
        tx.publish(Topic::Replicas, Event::CheckRelay(relay.relay_id));
    }
    Ok(())
}

/// Takes in how a session through a TCP route did. It has no bearing on the score.
pub(crate) async fn note_tcp(
    tx: &mut Tx,
    relay_id: RelayId,
    route: Route,
    worked: bool,
    now: Timestamp,
) -> Result<()> {
    let Some(mut relay) = Relay::find(tx, relay_id).await? else { return Ok(()) };
    let (had_tcp, noise_key) = (relay.has_tcp(), relay.advertised().noise_key);
    relay.fallbacks.note(route, worked, noise_key, now);
    match (had_tcp, relay.has_tcp()) {
        (false, true) => info!(%relay_id, "a relay's TCP works"),
        (true, false) => warn!(%relay_id, "a relay's TCP has stopped working"),
        _ => {}
    }
    save(tx, &relay).await
}

async fn refuse_master(
    core: &Core,
    tx: &mut Tx,
    relay: &Relay,
    seen: IpAddr,
) -> Result<Option<MasterRefusal>> {
    if !(relay.enrolled && is_this_machine(seen)) {
        return Ok(Some(MasterRefusal::Stranger));
    }
    Ok(replicas::are_others_alive(core, tx).await?.then_some(MasterRefusal::Replicas))
}

async fn save(tx: &mut Tx, relay: &Relay) -> Result<()> {
    let id = relay.relay_id.to_string();
    let statement = if relay.fallbacks == StoredFallbacks::default() {
        query("DELETE FROM relay_fallbacks WHERE relay_id = $1").bind(id)
    } else {
        let upsert = query(
            "INSERT INTO relay_fallbacks (relay_id, fallbacks) VALUES ($1, $2)
             ON CONFLICT (relay_id) DO UPDATE SET fallbacks = $2",
        );
        upsert.bind(id).bind(to_json(&relay.fallbacks)?)
    };
    statement.execute(&mut **tx).await.map(drop)
}

fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local(),
    }
}

/// A call to one of the machine's own addresses comes from that address.
fn is_this_machine(ip: IpAddr) -> bool {
    ip.is_loopback() || if_addrs::get_if_addrs().is_ok_and(|all| all.iter().any(|it| it.ip() == ip))
}
