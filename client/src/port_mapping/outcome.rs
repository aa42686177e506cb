//! What comes of asking a router.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

/// The life that is asked for, and so how long a crash leaves a port open. Few routers give less.
pub(super) const LIFE_SECS: u32 = 120;
/// However short a life the router gives, it is asked no more often than this.
const SOONEST_RENEWAL: Duration = Duration::from_secs(2);

/// A mapping, or why there is none. The session goes on either way.
pub type Outcome = Result<Mapping, Failure>;

/// A public port that the router forwards to a session's socket.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mapping {
    /// How it was asked for.
    pub method: Method,
    /// Where the other device can reach this one.
    pub address: SocketAddr,
    pub(super) life_secs: u32,
}

/// A protocol for asking a router.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The Port Control Protocol, RFC 6887.
    Pcp,
    /// The NAT Port Mapping Protocol, RFC 6886.
    NatPmp,
    /// UPnP's Internet Gateway Device.
    Upnp,
}

/// Why there is no mapping.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// There is no router to ask.
    #[error("no IPv4 default gateway was found")]
    NoGateway,
    /// Packets for the internet do not go through the gateway, so it was not asked.
    #[error("traffic leaves by another way than the default gateway, such as a VPN")]
    Bypassed,
    /// It answered none of the protocols.
    #[error("the router does not answer PCP, NAT-PMP or UPnP")]
    NoAnswer,
    /// Its own address is private, so a port there would be of no use.
    #[error("the router has no public address, so it is behind another NAT or offline")]
    NoPublicAddress,
    /// It refused, or its answer was of no use, for this reason.
    #[error("the router's {0} gave no mapping: {1}")]
    Refused(Method, String),
}

impl Mapping {
    pub(crate) fn renew_after(&self) -> Duration {
        Duration::from_secs((self.life_secs.min(LIFE_SECS) / 2).into()).max(SOONEST_RENEWAL)
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pcp => "PCP",
            Self::NatPmp => "NAT-PMP",
            Self::Upnp => "UPnP",
        })
    }
}

/// Passes an address that a device on another network could send to.
pub(super) fn public(address: IpAddr) -> Result<IpAddr, Failure> {
    let IpAddr::V4(ip) = address.to_canonical() else { return Err(Failure::NoPublicAddress) };
    // These are "this network", carriers' NATs, DS-Lite, benchmarks, multicast and the reserved.
    let is_special = matches!(
        ip.octets(),
        [0, ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18..=19, ..] | [224..=255, ..]
    );
    if is_special || ip.is_private() || ip.is_loopback() || ip.is_link_local() {
        return Err(Failure::NoPublicAddress);
    }
    Ok(ip.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_that_others_can_reach_is_public() {
        let is_public = |text: &str| public(text.parse().unwrap()).is_ok();
        let useless = "0.0.0.0 10.1.2.3 100.64.0.1 100.127.9.9 127.0.0.1 169.254.1.1 172.16.0.1 \
            192.0.0.2 192.168.1.1 198.18.0.1 224.0.0.1 255.255.255.255 ::ffff:10.0.0.1 ::1";
        assert_eq!(useless.split_whitespace().find(|it| is_public(it)), None);
        assert!(["203.0.113.7", "100.128.0.1", "::ffff:203.0.113.7"].into_iter().all(is_public));
    }

    #[test]
    fn no_life_that_a_router_gives_makes_renewals_rare_or_a_flood() {
        let address = ([203, 0, 113, 7], 5000).into();
        let waits = [1, 30, 120, u32::MAX]
            .map(|life_secs| Mapping { method: Method::Pcp, address, life_secs }.renew_after());
        assert_eq!(waits.map(|wait| wait.as_secs()), [2, 15, 60, 60]);
    }
}
