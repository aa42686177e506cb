//! The checks on a relay's TCP addresses: synthetic sessions with one end on a WebSocket.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use futures_util::future::join_all;
use wavry_link::MasterUrl;
use wavry_protocol::api::Fallbacks;

use super::addresses::{self, Port};
use super::finding::{Evidence, Finding};
use super::synthetic;
use super::transport::Target;
use super::tries::{self, History};
use crate::fleet::relays::Relay;
use crate::fleet::reputation::{Outcome, Route};
use crate::platform::core::Core;

pub(super) struct TcpCheck<'a> {
    pub(super) core: &'a Core,
    pub(super) own_url: &'a MasterUrl,
    pub(super) relay: &'a Relay,
}

impl TcpCheck<'_> {
    /// Tests one of the routes that have lately worked. If it fails the rest are tested too, or a
    /// relay could put off the loss of its last by having many.
    pub(super) async fn session(&self) -> Vec<Result<Vec<Finding>>> {
        let mut routes = self.relay.held_tcp();
        fastrand::shuffle(&mut routes);
        let Some(first) = routes.pop() else { return Vec::new() };
        let mut results = vec![self.recheck(first).await];
        let is_failure = |it: &Finding| matches!(it.evidence, Evidence::Tcp { worked: false, .. });
        if results.iter().flatten().flatten().any(is_failure) {
            results.extend(join_all(routes.into_iter().map(|it| self.recheck(it))).await);
        }
        results
    }

    /// Tries the addresses that are not known to work, as far as each may be tried.
    pub(super) async fn verify(&self) -> Vec<Result<Vec<Finding>>> {
        join_all(self.relay.unverified_tcp().iter().map(|it| self.verify_address(it))).await
    }

    async fn recheck(&self, route: Route) -> Result<Vec<Finding>> {
        let targets = self.resolve(&route.pinned()).await?;
        match targets.into_iter().find(|target| target.address().ip() == route.ip) {
            Some(target) => Ok(Vec::from_iter(self.run(route, target, true).await?)),
            None => Ok(vec![self.finding(route, false, None)]),
        }
    }

    async fn verify_address(&self, address: &str) -> Result<Vec<Finding>> {
        let noise_key = self.relay.advertised().noise_key;
        let route = |ip| Route { noise_key, address: address.to_owned(), ip };
        let (targets, mut findings) = (self.resolve(address).await?, Vec::new());
        if targets.is_empty() {
            findings.push(self.finding(route(Ipv4Addr::UNSPECIFIED.into()), false, None));
        }
        for target in targets {
            let may_try = match target {
                Target::Port(port) => tries::take(self.core, self.relay.relay_id, port).await?,
                Target::Master(_) => true,
            };
            if may_try {
                findings.extend(self.run(route(target.address().ip()), target, false).await?);
            }
        }
        Ok(findings)
    }

    async fn resolve(&self, address: &str) -> Result<Vec<Target<'_>>> {
        if address == Fallbacks::MASTER {
            return Ok(vec![Target::Master(self.own_url)]);
        }
        let found = self.lookup(address).await?;
        Ok(found.into_iter().map(|to| Target::Port(Port::Tcp(to))).collect())
    }

    async fn lookup(&self, address: &str) -> Result<Vec<SocketAddr>> {
        Ok(addresses::resolve(&self.core.policy().settings, address, self.relay.enrolled).await?)
    }

    /// `None` if the relay was known to be full. Delay does not count, since one lost segment
    /// holds up a connection.
    async fn run(&self, route: Route, near: Target<'_>, is_held: bool) -> Result<Option<Finding>> {
        let Self { core, relay, .. } = *self;
        // TCP may be all that gets through between the master and an enrolled relay.
        let far = self.held_udp().await?.map_or(near, Target::Port);
        let outcome =
            synthetic::run(core, &relay.advertised(), [near, far], is_held, relay.has_room())
                .await?;
        if matches!(outcome, Outcome::Full { had_room: false }) {
            return Ok(None);
        }
        let [lossy, _, corrupted] = outcome.faults(&core.policy().settings.fleet);
        let port = if let Target::Port(port) = near { Some(port) } else { None };
        Ok(Some(self.finding(route, outcome.delivered() && !lossy && !corrupted, port)))
    }

    /// A UDP port of the relay's that the master may send to without counting.
    async fn held_udp(&self) -> Result<Option<Port>> {
        let mut given = self.relay.given_addresses();
        fastrand::shuffle(&mut given);
        for (_, address) in given {
            for port in self.lookup(&address).await?.into_iter().map(Port::Udp) {
                let mut db = self.core.db.read().await?;
                let history = History::of(&mut db, self.relay.relay_id, port).await?;
                if history.is_held(self.core.clock.now()) {
                    return Ok(Some(port));
                }
            }
        }
        Ok(None)
    }

    fn finding(&self, route: Route, worked: bool, port: Option<Port>) -> Finding {
        let evidence = Evidence::Tcp { route, worked };
        Finding { relay: self.relay.relay_id, evidence, worked: port.filter(|_| worked) }
    }
}
