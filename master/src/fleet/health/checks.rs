//! The checks on a relay: where each sends, and what it reports.

use std::net::SocketAddr;

use anyhow::Result;
use futures_util::future::join_all;
use tracing::warn;
use wavry_link::MasterUrl;

use super::addresses::{self, Port};
use super::finding::{Evidence, Finding};
use super::schedule::Check;
use super::tcp::TcpCheck;
use super::transport::Target;
use super::tries::{self, History};
use super::{probe, synthetic};
use crate::fleet::relays::Relay;
use crate::fleet::reputation::{Observation, Route};
use crate::platform::core::Core;

/// `own_url` reaches this master from its own machine.
pub(crate) async fn run(
    core: &Core,
    own_url: &MasterUrl,
    relay: &Relay,
    check: Check,
) -> Vec<Finding> {
    let results = match check {
        Check::Probe => vec![probe(core, relay).await.map(Vec::from_iter)],
        Check::Session => vec![session(core, relay).await.map(Vec::from_iter)],
        Check::Verify => {
            join_all(relay.unverified().iter().map(|it| verify(core, relay, it))).await
        }
        Check::TcpSession => TcpCheck { core, own_url, relay }.session().await,
        Check::TcpVerify => TcpCheck { core, own_url, relay }.verify().await,
    };
    let relay_id = relay.relay_id;
    let complain =
        |error: &_| warn!(%relay_id, error = format!("{error:#}"), "cannot check a relay");
    results.into_iter().filter_map(|result| result.inspect_err(complain).ok()).flatten().collect()
}

async fn probe(core: &Core, relay: &Relay) -> Result<Option<Finding>> {
    let target = pick(core, relay).await?;
    let Some((_, to, _)) = target.filter(|(.., history)| history.is_held(core.clock.now())) else {
        return Ok(None);
    };
    let evidence = Evidence::Udp(Observation::Probe { rtt: probe::round_trip(to).await? });
    Ok(Some(Finding { relay: relay.relay_id, evidence, worked: None }))
}

async fn session(core: &Core, relay: &Relay) -> Result<Option<Finding>> {
    let Some((address, to, history)) = pick(core, relay).await? else {
        return Ok(None);
    };
    let is_held = history.is_held(core.clock.now());
    if !is_held && !tries::take(core, relay.relay_id, Port::Udp(to)).await? {
        return Ok(None);
    }
    let finding = try_route(core, relay, &address, to, is_held).await?;
    if relay.enrolled && !history.has_worked() && finding.worked.is_none() {
        // Many routers do not let a machine reach its own public address.
        warn!(relay_id = %relay.relay_id, address, "cannot reach an enrolled relay, so it is not measured");
        return Ok(None);
    }
    Ok(Some(finding))
}

/// Every try is counted, even at an address that has worked, or a relay could choose when it is
/// tested by changing its addresses.
async fn verify(core: &Core, relay: &Relay, address: &str) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for to in addresses::resolve(&core.policy().settings, address, relay.enrolled).await? {
        if tries::take(core, relay.relay_id, Port::Udp(to)).await? {
            findings.push(try_route(core, relay, address, to, false).await?);
        }
    }
    Ok(findings)
}

/// One of the places that clients are sent to, after the advertised address that it comes of.
async fn pick(core: &Core, relay: &Relay) -> Result<Option<(String, SocketAddr, History)>> {
    let Some((advertised, given)) = fastrand::choice(relay.given_addresses()) else {
        return Ok(None);
    };
    let targets = addresses::resolve(&core.policy().settings, &given, relay.enrolled).await?;
    let Some(to) = fastrand::choice(targets) else {
        return Ok(None);
    };
    let history = History::of(&mut *core.db.read().await?, relay.relay_id, Port::Udp(to)).await?;
    Ok(Some((advertised, to, history)))
}

async fn try_route(
    core: &Core,
    relay: &Relay,
    address: &str,
    to: SocketAddr,
    is_held: bool,
) -> Result<Finding> {
    let contact = relay.advertised();
    let targets = [Target::Port(Port::Udp(to)); 2];
    let outcome = synthetic::run(core, &contact, targets, is_held, relay.has_room()).await?;
    let route = Route { noise_key: contact.noise_key, address: address.to_owned(), ip: to.ip() };
    Ok(Finding {
        relay: relay.relay_id,
        evidence: Evidence::Udp(Observation::Synthetic { route, outcome }),
        worked: outcome.delivered().then_some(Port::Udp(to)),
    })
}
