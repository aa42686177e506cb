use super::*;

const MINUTE: Duration = Duration::from_secs(60);

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn willing(now: Instant) -> Direct {
    let mut direct = Direct::new(now);
    direct.permit(now, true);
    direct.set_observed(now, Some(at("192.0.2.1:4000")));
    direct.set_local(now, vec![at("10.0.0.2:4000")]);
    direct.run_timers(now, false);
    direct
}

fn candidates(attempt: u32, primed: u32, addresses: &[&str]) -> Candidates {
    Candidates {
        attempt,
        primed,
        found: false,
        addresses: addresses.iter().map(|it| at(it)).collect(),
    }
}

fn probes(direct: &mut Direct) -> Vec<(SocketAddr, u64, Unbatched)> {
    let probe = |outgoing| match outgoing {
        Outgoing::Send { to, message: Control::Probe(nonce), unbatched, .. } => {
            Some((to, nonce, unbatched))
        }
        _ => None,
    };
    direct.outgoing.drain(..).filter_map(probe).collect()
}

#[test]
fn no_address_is_shown_until_the_other_end_is_willing() {
    let began = Instant::now();
    let mut direct = willing(began);
    let shown = |direct: &mut Direct| {
        let on_candidates = |outgoing| {
            if let Outgoing::Announce(candidates) = outgoing {
                candidates.addresses
            } else {
                vec![]
            }
        };
        direct.outgoing.drain(..).flat_map(on_candidates).count()
    };
    while let Some(now) = direct.next_timer(false).filter(|&now| now < began + 10 * MINUTE) {
        direct.run_timers(now, false);
    }
    assert!(direct.outgoing.len() > 1 && direct.outgoing.len() < 60, "{}", direct.outgoing.len());
    assert_eq!(shown(&mut direct), 0);
    direct.on_candidates(began + 10 * MINUTE, &candidates(1, 0, &[]));
    direct.run_timers(began + 10 * MINUTE, false);
    assert_eq!(shown(&mut direct), 2);
}

#[test]
fn an_end_that_is_not_permitted_says_nothing_whatever_it_is_told() {
    let now = Instant::now();
    let mut direct = Direct::new(now);
    direct.set_observed(now, Some(at("192.0.2.1:4000")));
    direct.on_candidates(now, &candidates(1, 1, &["198.51.100.1:5000"]));
    direct.run_timers(now, true);
    assert_eq!(direct.outgoing, []);
}

#[test]
fn a_path_is_proved_only_by_its_own_nonce_from_its_own_address() {
    let now = Instant::now();
    let mut direct = willing(now);
    direct.on_candidates(now, &candidates(1, 0, &["198.51.100.1:5000", "203.0.113.9:5000"]));
    let [(own, nonce, _), (victim, _, _)] = probes(&mut direct)[..] else { panic!() };
    direct.on_proof(now, victim, nonce);
    direct.on_proof(now, own, nonce + 1);
    direct.heard(now, victim);
    assert_eq!(direct.path(), None);
    direct.on_proof(now, own, nonce);
    assert_eq!(direct.path(), Some((own, 1200)));
}

#[test]
fn probes_go_the_whole_way_only_once_the_other_nat_is_primed() {
    let now = Instant::now();
    let mut direct = willing(now);
    for (primed, expected) in [(0, Unbatched::Hops(2)), (1, Unbatched::Plain)] {
        direct.on_candidates(now, &candidates(1, primed, &["198.51.100.1:5000"]));
        direct.run_timers(now, false);
        assert_eq!(Vec::from_iter(probes(&mut direct).iter().map(|probe| probe.2)), [expected]);
    }
}

#[test]
fn the_other_end_cannot_aim_probes_at_special_addresses_or_flood_an_ordinary_one() {
    let began = Instant::now();
    let mut direct = willing(began);
    let special = [
        "127.0.0.1:5000",
        "[::1]:5000",
        "0.0.0.0:5000",
        "[::]:5000",
        "169.254.0.1:5000",
        "[fe80::1]:5000",
        "224.0.0.251:5353",
        "255.255.255.255:5000",
        "10.0.0.1:53",
    ];
    direct.on_candidates(began, &candidates(1, 1, &special));
    direct.run_timers(began, false);
    assert_eq!(probes(&mut direct), []);

    for n in 2..10_000 {
        let now = began + Duration::from_micros(100) * n;
        direct.on_candidates(now, &candidates(n / 2, n % 2, &["198.51.100.1:5000"; 8]));
        direct.heard(now, at("198.51.100.1:5000"));
        direct.run_timers(now, false);
    }
    let sent = probes(&mut direct).len();
    assert!((1..100).contains(&sent), "{sent} probes in a second");
}

#[test]
fn one_message_draws_few_probes_at_one_machine_whatever_its_ports() {
    for name in [|n| format!("198.51.100.1:500{n}"), |n| format!("[2001:db8::{n}]:5000")] {
        let began = Instant::now();
        let (mut direct, addresses) = (willing(began), Vec::from_iter((1..=8).map(name)));
        direct.on_candidates(
            began,
            &candidates(1, 1, &Vec::from_iter(addresses.iter().map(String::as_str))),
        );
        while let Some(now) = direct.next_timer(false).filter(|&now| now < began + MINUTE) {
            direct.run_timers(now, false);
        }
        assert_eq!(probes(&mut direct).len(), 9);
    }
}
