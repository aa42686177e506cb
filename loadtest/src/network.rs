//! What lies between the load and the relay: loopback, or a veth pair between two namespaces.

use std::fmt;
use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;
use wavry_protocol::Role;

use crate::sys;

/// The most sessions for which [`Link::peer_ip`] has addresses.
pub(crate) const MAX_SESSIONS: usize = 1 << 21;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Link {
    /// No packet is ever cut up, which flatters GSO
    Loopback,
    /// A veth pair with segmentation and receive offloads on
    Veth,
    /// A veth pair with them off, so that every packet crosses alone
    VethPlain,
}

impl Link {
    pub(crate) fn relay_ip(self) -> Ipv4Addr {
        if self == Self::Loopback { Ipv4Addr::LOCALHOST } else { Ipv4Addr::new(198, 18, 0, 2) }
    }

    /// A peer's own address. Those of the first 16,384 sessions each have a /24 to themselves,
    /// since a relay limits unbound traffic by subnet.
    pub(crate) fn peer_ip(self, session: usize, role: Role) -> Ipv4Addr {
        let net = if self == Self::Loopback { 127 } else { 10 };
        let block = 1 + role.index() + 2 * ((session >> 8) & 63);
        Ipv4Addr::new(net, block as u8, session as u8, 1 + (session >> 14) as u8)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

pub(crate) struct Network {
    pub(crate) link: Link,
    /// The load's and the relay's. They end with the process.
    namespaces: Option<[File; 2]>,
}

impl Network {
    /// For a veth pair this moves the process, which must have one thread, out of the machine's
    /// network for good.
    pub(crate) fn open(link: Link) -> Result<Self> {
        if link == Link::Loopback {
            return Ok(Self { link, namespaces: None });
        }
        sys::enter_user_namespace().context("cannot make a user namespace, which --link needs")?;
        let (relay, load) = (sys::enter_new_network()?, sys::enter_new_network()?);
        let far = format!("/proc/{}/fd/{}", std::process::id(), relay.as_raw_fd());
        let offload = if link == Link::Veth { "on" } else { "off" };
        let raise = |device: &str, address: &str, route: &str| {
            run("ip link set lo up")?;
            run(&format!("ip address add {address}/30 dev {device}"))?;
            run(&format!("ethtool -K {device} tx-udp-segmentation {offload} gro {offload}"))?;
            run(&format!("ip link set {device} up"))?;
            run(&format!("ip route add {route}"))
        };
        run(&format!("ip link add load type veth peer name relay netns {far}"))?;
        raise("load", "198.18.0.1", "local 10.0.0.0/8 dev lo")?;
        let network = Self { link, namespaces: Some([load, relay]) };
        network.at_relay(|| raise("relay", "198.18.0.2", "10.0.0.0/8 via 198.18.0.1"))?;
        Ok(network)
    }

    /// What `work` starts or opens is on the relay's side. Sockets that are open stay on theirs.
    pub(crate) fn at_relay<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some([load, relay]) = &self.namespaces else { return work() };
        sys::enter_network(relay)?;
        let outcome = work();
        sys::enter_network(load)?;
        outcome
    }
}

/// Runs a line of words in this thread's network.
pub(crate) fn run(line: &str) -> Result<()> {
    let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let output = Command::new(program).args(arguments.split(' ')).env("PATH", path).output();
    let output = output.with_context(|| format!("cannot run {program}; is it installed?"))?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn ips(sessions: impl Iterator<Item = usize>) -> impl Iterator<Item = Ipv4Addr> {
        sessions.flat_map(|session| Role::BOTH.map(|role| Link::Loopback.peer_ip(session, role)))
    }

    #[test]
    fn early_peers_each_have_a_subnet() {
        let subnets: HashSet<_> = ips(0..16_384).map(|ip| ip.to_bits() >> 8).collect();
        assert_eq!(subnets.len(), 2 * 16_384);
    }

    #[test]
    fn every_peer_has_its_own_address() {
        let all: HashSet<_> = ips((0..40_000).chain([MAX_SESSIONS - 1])).collect();
        assert_eq!(all.len(), 2 * 40_001);
        assert!(!all.contains(&Ipv4Addr::LOCALHOST));
    }
}
