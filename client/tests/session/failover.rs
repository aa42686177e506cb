//! How long a stream of 500 datagrams a second stands still when its path dies without a word.

use std::time::Duration;

use wavry_protocol::{Role, packet};
use wavry_relay::VirtualRelay;

use crate::network::*;
use crate::paths::{are_direct, willing};
use crate::{at, millis, secs};

/// Streams from `sender` alone, and returns the longest silence that the other end met.
pub(crate) fn stream_from(network: &mut Network, sender: Role, time: Duration) -> Duration {
    for _ in 0..time.as_millis() / 2 {
        network.send(sender, 200);
        network.run(millis(2));
    }
    std::mem::take(&mut network.ends[sender.other().index()].longest_silence)
}

pub(crate) fn with_spare(delay_ms: u64) -> Network {
    let mut network = Network::open(1, Conditions { delay: millis(delay_ms), ..CLEAN });
    network.spare = Some(VirtualRelay::default());
    // TCP, TLS and the request.
    network.master.delay = 6 * millis(delay_ms);
    network
}

#[test]
fn a_direct_path_that_dies_costs_under_150_ms() {
    for (rtt_ms, phase_ms, both_ways) in
        [(2, 0, true), (40, 8, true), (40, 16, false), (40, 24, false)]
    {
        let mut network = willing(1, Conditions { delay: millis(rtt_ms / 2), ..CLEAN });
        stream_from(&mut network, Role::Host, secs(2) + millis(phase_ms));
        assert_eq!(are_direct(&network), [true; 2]);
        network.ends[1].direct = Box::new(|_, _| None);
        network.open_between = !both_ways;
        let silence = stream_from(&mut network, Role::Host, secs(3));
        assert!(silence < millis(150), "{rtt_ms} ms: {silence:?}");
        assert!(!are_direct(&network)[1]);
    }
}

#[test]
fn a_relay_that_dies_costs_under_500_ms() {
    // The round trip between the ends is four delays.
    for (sender, delay_ms) in [(Role::Host, 1), (Role::Host, 10), (Role::Client, 10)] {
        let mut network = with_spare(delay_ms);
        stream_from(&mut network, sender, secs(2));
        network.relay = None;
        let silence = stream_from(&mut network, sender, secs(2));
        assert!((millis(250)..millis(500)).contains(&silence), "{delay_ms} ms: {silence:?}");
    }
}

#[test]
fn a_stall_of_200_ms_sends_nobody_to_the_master_and_costs_no_binding() {
    for (stalled, delay_ms) in [(0, 1), (1, 1), (0, 20), (1, 20), (1, 100)] {
        let mut network = with_spare(delay_ms);
        network.master.delay = Duration::ZERO;
        for phase_ms in (0..130).step_by(10) {
            stream_from(&mut network, Role::Host, millis(500 + phase_ms));
            network.ends[stalled].udp = BLOCKED;
            stream_from(&mut network, Role::Host, millis(200));
            network.ends[stalled].udp = OPEN;
        }
        assert_eq!(network.master.issued_at.len(), 1, "end {stalled}, {delay_ms} ms");
        assert!(network.stats().iter().all(|stats| stats.bound && stats.bindings == 1));
    }
}

#[test]
fn a_longer_stall_is_forgotten_if_it_ends_before_the_master_is_reached() {
    let mut network = with_spare(10);
    stream_from(&mut network, Role::Host, secs(1));
    (network.ends[0].udp, network.master.up) = (BLOCKED, false);
    stream_from(&mut network, Role::Host, millis(500));
    assert!(network.ends[0].session.wants_to_leave().is_some());
    (network.ends[0].udp, network.master.up) = (OPEN, true);
    stream_from(&mut network, Role::Host, secs(2));
    assert_eq!(network.master.issued_at.len(), 1);
}

#[test]
fn a_stream_that_pauses_or_a_peer_that_stalls_is_not_put_down_to_the_relay() {
    let mut network = with_spare(10);
    stream_from(&mut network, Role::Host, secs(1));
    network.run(secs(2));
    network.ends[0].asleep = true;
    stream_from(&mut network, Role::Host, secs(5));
    assert_eq!(network.master.issued_at.len(), 1);
}

#[test]
fn forged_cookies_do_not_hide_a_dead_relay() {
    let mut network = with_spare(1);
    stream_from(&mut network, Role::Host, secs(1));
    network.relay = None;
    for _ in 0..80 {
        for (role, to) in Role::BOTH.into_iter().zip(network.ends.each_ref().map(|end| end.address))
        {
            let cookie = packet::cookie(role, network.master.lease.session_id, [1; 16], to);
            network.inject(at(RELAY), to, &cookie);
        }
        stream_from(&mut network, Role::Host, millis(10));
    }
    assert_eq!(network.master.address, SPARE);
}
