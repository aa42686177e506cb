use wavry_protocol::api::RoundTrip;

use super::RelayState::{Active, Degraded, New, Probation, Quarantined};
use super::*;

fn relay(state: RelayState) -> Candidate<'static> {
    Candidate {
        id: RelayId::from_bytes([0; 32]),
        state,
        score: 90.0,
        reachable: true,
        held: false,
        sessions: 0,
        max_sessions: 100,
        region: None,
        network: None,
    }
}

/// How many of 2,000 sessions each gets.
fn shares(fleet: &[Candidate], vantages: &[Vantage]) -> Vec<u32> {
    let (mut rng, rules) = (Rng::with_seed(1), FleetSettings::default());
    let mut shares = vec![0; fleet.len()];
    for index in (0..2000).filter_map(|_| choose(fleet, vantages, &rules, &mut rng)) {
        shares[index] += 1;
    }
    shares
}

#[test]
fn probation_gets_a_capped_share_while_an_active_relay_has_room() {
    let mut fleet = Vec::from([Active, Probation, Probation, Probation].map(relay));
    assert!((1860..1940).contains(&shares(&fleet, &[])[0]));
    fleet[0].sessions = 100;
    assert_eq!(shares(&fleet, &[]).iter().skip(1).sum::<u32>(), 2000);
}

#[test]
fn degraded_and_unreachable_relays_are_a_last_resort_and_the_rest_none() {
    let unreachable = Candidate { reachable: false, ..relay(Active) };
    let fleet = [relay(Probation), relay(Degraded), unreachable, relay(New), relay(Quarantined)];
    for first in 0..3 {
        assert_eq!(shares(&fleet[first..], &[])[0], 2000);
    }
    assert_eq!(shares(&fleet[3..], &[]), [0, 0]);
}

#[test]
fn a_network_has_two_candidates_however_many_relays_it_has() {
    for state in [Active, Probation] {
        let member = |_| Candidate { network: Some(Network::Asn(1)), ..relay(state) };
        let fleet: Vec<_> = (0..50).map(member).chain([relay(state), relay(state)]).collect();
        assert!((900..1100).contains(&shares(&fleet, &[])[..50].iter().sum::<u32>()));
    }
}

#[test]
fn newcomers_cannot_crowd_an_active_neighbour_out() {
    let member = |state| Candidate { network: Some(Network::Asn(1)), ..relay(state) };
    let fleet: Vec<_> = [Active].into_iter().chain([Probation; 50]).map(member).collect();
    assert!((1860..1940).contains(&shares(&fleet, &[])[0]));
}

#[test]
fn weight_follows_score_and_load_and_boasting_gains_nothing() {
    let against = |other| shares(&[relay(Active), other], &[])[1];
    assert!(against(Candidate { score: 62.0, ..relay(Active) }) < 750);
    assert!(against(Candidate { sessions: 50, ..relay(Active) }) < 500);
    assert!(against(Candidate { max_sessions: 1 << 30, ..relay(Active) }) < 1100);
}

#[test]
fn measured_round_trips_count_before_regions() {
    let id = RelayId::from_bytes([1; 32]);
    let fleet = [
        Candidate { region: Some("eu"), ..relay(Active) },
        Candidate { id, region: Some("asia"), ..relay(Active) },
    ];
    let near = Vantage { region: Some("EU".into()), round_trips: Vec::new() };
    assert!(shares(&fleet, &[near.clone(), near.clone()])[0] > 1750);
    let far = RoundTrip { relay_id: fleet[0].id, ms: u32::MAX };
    let measured = Vantage { round_trips: vec![far], ..near.clone() };
    assert_eq!(shares(&fleet, &[near, measured])[0], 0);
}

#[test]
fn a_volunteer_that_may_refuse_a_test_session_gets_no_other() {
    let volunteer = Some(Network::Asn(1));
    for (network, sessions, share) in [(volunteer, 89, 2000), (volunteer, 90, 0), (None, 99, 2000)]
    {
        assert_eq!(shares(&[Candidate { network, sessions, ..relay(Active) }], &[]), [share]);
    }
}
