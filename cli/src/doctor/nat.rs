//! Telling the kind of NAT from the addresses at which relays see this machine.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use super::check::{Check, Name::Nat};
use super::probe::Echo;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    None,
    Preserving,
    Stable,
    Randomising,
    Unknown,
}

pub(super) fn judge(echoes: &[Echo]) -> Check {
    let kind = classify(echoes);
    let check = match kind {
        Kind::None if echoes.iter().all(|echo| echo.relay.ip().is_loopback()) => {
            Nat.ok("none on the way to the relays, which are all on this machine")
        }
        Kind::None => Nat.ok("none on the way to the relays, which see this machine's own address"),
        Kind::Preserving => Nat.ok("it keeps ports as they are, so direct paths are likely"),
        Kind::Stable => {
            Nat.ok("it changes ports, but alike for every destination, so direct paths are likely")
        }
        Kind::Randomising => Nat.warning(
            "it picks a new port for each destination, so most sessions will stay on a relay",
            "nothing, if relayed sessions will do; otherwise give `wavry host` or `wavry connect` \
             --map-ports, use IPv6, or set the router's NAT to endpoint-independent (\"open\" or \
             \"cone\")",
        ),
        Kind::Unknown => Nat.warning(
            "it changes ports, and one relay address cannot tell whether it does so anew for each \
             destination",
            "nothing, since relayed sessions work either way; if they never go direct, give \
             `wavry host` or `wavry connect` --map-ports",
        ),
    };
    check.with("kind", kind)
}

/// Most sockets decide, since any NAT changes a port that happens to be taken.
fn classify(echoes: &[Echo]) -> Kind {
    // A relay that is reached with no translation, over IPv6 or on this side, says nothing of it.
    let mut sockets = HashMap::<_, Vec<_>>::new();
    for echo in echoes.iter().filter(|echo| echo.is_translated()) {
        sockets.entry((echo.local.is_ipv4(), echo.local.port())).or_default().push(echo);
    }
    let most = |holds: fn(&[&Echo]) -> bool| {
        2 * sockets.values().filter(|seen| holds(seen)).count() > sockets.len()
    };
    if sockets.is_empty() {
        Kind::None
    } else if most(|seen| seen.iter().map(|it| it.observed).collect::<HashSet<_>>().len() > 1) {
        Kind::Randomising
    } else if most(|seen| seen.iter().all(|it| it.observed.port() == it.local.port())) {
        Kind::Preserving
    } else if most(|seen| seen.iter().map(|it| it.relay.ip()).collect::<HashSet<_>>().len() > 1) {
        Kind::Stable
    } else {
        Kind::Unknown
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    /// Four sockets, behind a NAT that picks a port from theirs and the relay's place in `relays`.
    fn behind(relays: &[&str], nat: fn(u16, u16) -> Option<u16>) -> Kind {
        let mut echoes = Vec::new();
        for port in 1..=4 {
            for (relay, place) in relays.iter().zip(0..) {
                let local = SocketAddr::from(([10, 0, 0, 2], port));
                let observed = nat(port, place).map_or(local, |port| ([192, 0, 2, 9], port).into());
                let (relay, round_trip) = (relay.parse().unwrap(), Default::default());
                echoes.push(Echo { local, relay, observed, round_trip });
            }
        }
        classify(&echoes)
    }

    const TWO: &[&str] = &["198.51.100.1:1", "198.51.100.2:1"];

    #[test]
    fn two_relays_tell_every_kind() {
        assert_eq!(behind(TWO, |_, _| None), Kind::None);
        assert_eq!(behind(TWO, |port, _| Some(port)), Kind::Preserving);
        assert_eq!(behind(TWO, |port, _| Some(port + 100)), Kind::Stable);
        assert_eq!(behind(TWO, |port, to| Some(port + 100 * to)), Kind::Randomising);
    }

    #[test]
    fn one_relay_address_does_not_prove_a_mapping_stable() {
        let one_machine = &["198.51.100.1:1", "198.51.100.1:2"];
        assert_eq!(behind(&TWO[..1], |port, _| Some(port + 100)), Kind::Unknown);
        assert_eq!(behind(one_machine, |port, _| Some(port + 100)), Kind::Unknown);
        assert_eq!(behind(one_machine, |port, to| Some(port + 100 * to)), Kind::Randomising);
    }

    #[test]
    fn a_taken_port_or_a_relay_on_this_side_changes_nothing() {
        assert_eq!(
            behind(TWO, |port, to| Some(if port == 1 { 9 + to } else { port })),
            Kind::Preserving
        );
        assert_eq!(behind(TWO, |port, to| (to == 0).then_some(port)), Kind::Preserving);
    }
}
