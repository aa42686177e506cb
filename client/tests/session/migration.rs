//! Sessions going from one relay to another, on the virtual network.

use std::time::Duration;

use wavry_protocol::Role;
use wavry_relay::VirtualRelay;

use crate::network::*;
use crate::secs;

const MILLISECOND: Duration = Duration::from_millis(1);

fn with_spare(seed: u64, conditions: Conditions) -> Network {
    let mut network = Network::open(seed, conditions);
    network.spare = Some(VirtualRelay::default());
    network
}

fn drain(network: &mut Network) {
    network.relay.as_mut().unwrap().drain(secs(25));
}

fn sessions(network: &Network) -> [u32; 2] {
    [&network.relay, &network.spare].map(|relay| relay.as_ref().map_or(0, VirtualRelay::sessions))
}

#[test]
fn a_drain_under_50_megabits_loses_nothing_however_late_either_end_follows() {
    let unsteady = Conditions { jitter: 8 * MILLISECOND, duplication: 0.01, ..CLEAN };
    for (seed, (slow, late)) in
        [(Role::Host, 0), (Role::Host, 700), (Role::Client, 300)].into_iter().enumerate()
    {
        let mut network = with_spare(seed as u64, unsteady);
        network.master.slow = (slow, network.now + (100 + late) * MILLISECOND);
        for millisecond in 0..1200 {
            if millisecond == 100 {
                drain(&mut network);
            }
            (0..6).for_each(|_| network.send(Role::Host, 1100));
            network.send(Role::Client, 60);
            network.run(MILLISECOND);
        }
        assert_eq!(network.lost(), 0, "{slow:?} {late} ms late");
        assert_eq!(sessions(&network), [0, 1]);
        assert!(
            network.stats().iter().all(|stats| stats.rekeys == 0 && stats.relay_stops_in.is_none())
        );
    }
}

#[test]
fn a_silent_session_leaves_a_draining_relay_through_loss() {
    for seed in 0..20 {
        let mut network = with_spare(seed, Conditions { loss: 0.1, ..CLEAN });
        drain(&mut network);
        network.run(secs(10));
        network.relay = None;
        assert!(
            Role::BOTH.iter().all(|&role| network.time_to_deliver(role) < 100 * MILLISECOND),
            "seed {seed}"
        );
    }
}

#[test]
fn a_relay_that_is_killed_costs_under_three_seconds() {
    for (role, delay) in [(Role::Client, 1), (Role::Host, 10), (Role::Host, 40)] {
        let mut network = with_spare(1, Conditions { delay: delay * MILLISECOND, ..CLEAN });
        network.stream(secs(2), 20 * MILLISECOND);
        network.relay = None;
        let outage = network.time_to_deliver(role);
        assert!(outage < secs(3), "{outage:?}");
        assert_eq!(sessions(&network), [0, 1]);
    }
}

#[test]
fn a_session_opens_elsewhere_if_its_first_relay_is_dead_or_full() {
    for full in [false, true] {
        let mut network = Network::new(1, CLEAN);
        network.relay = full.then(VirtualRelay::full);
        network.spare = Some(VirtualRelay::default());
        network.run(secs(2));
        assert!(network.is_open());
    }
}

#[test]
fn a_relay_that_gives_cookies_and_binds_nobody_is_left() {
    let mut network = Network::new(1, CLEAN);
    network.relay.as_mut().unwrap().stall_handshakes();
    network.spare = Some(VirtualRelay::default());
    network.run(secs(5));
    assert!(network.is_open());
}

#[test]
fn a_relay_that_answers_pings_and_forwards_nothing_is_left() {
    let mut network = with_spare(1, CLEAN);
    network.relay.as_mut().unwrap().black_hole();
    assert!(network.time_to_deliver(Role::Host) < secs(26));
}

#[test]
fn gaps_in_the_other_ends_numbers_are_counted_as_loss() {
    let mut network = Network::open(1, CLEAN);
    network.conditions.loss = 0.1;
    network.stream(secs(5), 10 * MILLISECOND);
    network.conditions.loss = 0.0;
    network.stream(secs(1), 10 * MILLISECOND);
    // Lost echoes and keep-alives count too.
    let (lost, counted) = (network.lost(), network.stats().iter().map(|stats| stats.lost).sum());
    assert!(lost > 100 && (lost..=lost + lost / 10).contains(&counted));
}
