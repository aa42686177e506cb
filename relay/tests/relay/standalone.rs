//! A relay with `--lease-key`.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use wavry_protocol::packet::{self, Kind, RejectCode};
use wavry_protocol::{Role, SessionId, SigningKey};

use crate::peer::{Pair, config, issuer};
use crate::process::{RelayProcess, lasting_address, wait_for};

fn start(more: &str) -> RelayProcess {
    RelayProcess::prepare(&config(more)).started()
}

fn series(relay: &RelayProcess) -> Vec<String> {
    let text = relay.get("/metrics").1;
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit_once(' ').unwrap().0.to_owned())
        .collect()
}

#[test]
fn the_specified_metrics_exist_from_the_start_and_count() {
    let relay = start("");
    let wanted = [
        ("sessions_active", 1.0),
        ("bytes_forwarded_total", 19_236.0),
        (r#"packets_dropped_total{reason="replay"}"#, 1.0),
        (r#"packets_dropped_total{reason="rate_limit"}"#, 0.0),
        (r#"packets_dropped_total{reason="expired"}"#, 0.0),
        (r#"lease_validations_total{result="valid"}"#, 2.0),
        (r#"lease_validations_total{result="invalid"}"#, 1.0),
    ];
    wanted.iter().for_each(|(series, _)| assert_eq!(relay.metric(series), 0.0));
    assert_eq!((relay.get("/healthz").0, relay.get("/readyz").0), (200, 200));

    let mut pair = Pair::new(&relay).bind();
    pair.exchange();
    assert_eq!(pair.host.present(&pair.lease, &SigningKey::generate()), Err(RejectCode::Invalid));
    let packet = pair.client.send(Kind::Forward, &[]);
    pair.client.socket.send(&packet).unwrap();
    wanted.iter().for_each(|(series, value)| relay.metric_becomes(series, *value));
}

#[test]
fn every_worker_takes_its_sessions_and_the_maximum_spans_them() {
    let relay = start("workers = 3\nmax_sessions = 6\nlisten = ['127.0.0.1:0', '127.0.0.2:0']");
    let pair = |n: u128| {
        Pair::via(
            &relay,
            [relay.addresses[0], relay.addresses[1]],
            SessionId::from_bytes(n.to_be_bytes()),
        )
    };
    (0..6).for_each(|n| pair(n).bind().exchange());
    (0..3).for_each(|worker| {
        relay.metric_becomes(&format!("worker_packets_total{{worker=\"{worker}\"}}"), 32.0)
    });
    let Pair { mut client, lease, .. } = pair(6);
    assert_eq!(client.present(&lease, &issuer()), Err(RejectCode::Full));
}

#[test]
fn a_jti_is_tracked_across_workers() {
    let relay = start("workers = 2");
    let [first, mut second] = [0_u128, 1].map(|n| {
        Pair::via(&relay, [relay.addresses[0]; 2], SessionId::from_bytes(n.to_be_bytes()))
    });
    second.lease.jti = first.bind().lease.jti;
    assert_eq!(second.client.present(&second.lease, &issuer()), Err(RejectCode::Invalid));
}

#[test]
fn on_a_wildcard_each_peer_hears_from_the_address_that_it_used() {
    for listen in ["0.0.0.0:0", "[::]:0"] {
        let relay = start(&format!("listen = '{listen}'\nworkers = 2"));
        let addresses = [2, 3].map(|last| ([127, 0, 0, last], relay.addresses[0].port()).into());
        Pair::via(&relay, addresses, SessionId::random()).bind().exchange();
    }
}

#[test]
#[ignore = "needs IPv6 on loopback"]
fn ipv4_and_ipv6_peers_are_bridged() {
    let port = lasting_address().port() + 1;
    for listen in [
        "'[::]:0'".to_owned(),
        "['127.0.0.1:0', '[::1]:0']".to_owned(),
        format!("['0.0.0.0:{port}', '[::]:{port}']"),
    ] {
        let relay = start(&format!("listen = {listen}\nworkers = 4"));
        let (v4, v6) = (relay.addresses[0].port(), relay.addresses.last().unwrap().port());
        for _ in 0..8 {
            let addresses =
                [([127, 0, 0, 1], v4).into(), (std::net::Ipv6Addr::LOCALHOST, v6).into()];
            Pair::via(&relay, addresses, SessionId::random()).bind().exchange();
        }
    }
}

#[test]
fn two_hundred_peers_behind_one_address_stream_beside_a_broken_one() {
    let relay = start("");
    let mut broken = Pair::new(&relay);
    let mut pairs = Vec::new();
    for _ in 0..100 {
        assert!(broken.client.present(&broken.lease, &SigningKey::generate()).is_err());
        pairs.push(Pair::new(&relay).bind());
        // A limit on the rate of arrival, which a slow machine only lowers.
        std::thread::sleep(Duration::from_millis(50));
    }
    pairs.iter_mut().for_each(Pair::exchange);
}

#[test]
fn sighup_applies_a_good_file_and_refuses_a_broken_one_with_no_session_lost() {
    let relay = start("max_sessions = 1");
    let (mut first, mut second) = (Pair::new(&relay).bind(), Pair::new(&relay));
    relay.write("relay.toml", &config("max_sessions = 'many'"));
    relay.signal(Signal::HUP);
    assert!(
        relay.logs("reload refused").contains("relay.toml, line 3: `max_sessions`: invalid digit")
    );
    assert_eq!(second.client.present(&second.lease, &issuer()), Err(RejectCode::Full));

    let new_key = SigningKey::generate();
    relay.write(
        "relay.toml",
        &format!(
            "lease_key = '{}'\nmax_sessions = 2\nlisten = '127.0.0.2:0'",
            new_key.public_key()
        ),
    );
    relay.signal(Signal::HUP);
    relay.logs("change only at a restart: listen");
    relay.logs("settings reloaded");
    assert_eq!(second.client.present(&second.lease, &issuer()), Err(RejectCode::Invalid));
    assert_eq!(second.client.present(&second.lease, &new_key), Ok(()));
    first.exchange();
}

#[test]
fn the_revocations_file_ends_sessions_at_sighup() {
    let relay = RelayProcess::prepare(&config("revocations_file = 'revoked'"));
    relay.write("revoked", "");
    let relay = relay.started();
    let [by_jti, by_session, mut by_key] = [(); 3].map(|()| Pair::new(&relay).bind());
    relay.write(
        "revoked",
        &format!(
            "# abuse\r\n{}\r\n {} # stolen\r\n",
            by_jti.lease.jti, by_session.lease.session_id
        ),
    );
    relay.signal(Signal::HUP);
    for mut pair in [by_jti, by_session] {
        assert_eq!(pair.host.receive_kind(Kind::Close), [0, 5]);
        assert_eq!(pair.host.present(&pair.lease, &issuer()), Err(RejectCode::Revoked));
    }
    by_key.exchange();
    relay.write("revoked", "\noops");
    relay.signal(Signal::HUP);
    relay.logs("revoked, line 2: expected a UUID");
    relay.write("revoked", &issuer().public_key().kid().to_string());
    relay.signal(Signal::HUP);
    assert_eq!(by_key.host.receive_kind(Kind::Close), [0, 5]);
}

#[test]
fn sigterm_drains_until_the_last_session_leaves() {
    let mut relay = start("drain_secs = 3600\nworkers = 1");
    let (mut pair, mut newcomer) = (Pair::new(&relay).bind(), Pair::new(&relay));
    relay.signal(Signal::TERM);
    let millis = u32::from_be_bytes(pair.host.receive_kind(Kind::Drain).try_into().unwrap());
    assert!((3_000_000..=3_600_000).contains(&millis));
    assert_eq!(newcomer.client.present(&newcomer.lease, &issuer()), Err(RejectCode::Full));
    relay.logs("draining");
    assert_eq!(relay.get("/readyz"), (503, "draining\n".into()));
    pair.client.send(Kind::Forward, b"still going");
    assert_eq!(pair.host.receive_kind(Kind::Forward), b"still going");
    pair.client.send(Kind::Close, &[0, 0]);
    pair.host.send(Kind::Close, &[0, 0]);
    assert!(relay.exit_status().success());
}

#[test]
fn peers_are_told_when_the_drain_runs_out_or_is_cut_short() {
    for (drain_secs, signals) in
        [(1, &[Signal::TERM][..]), (3600, &[Signal::INT]), (3600, &[Signal::TERM, Signal::TERM])]
    {
        let mut relay = start(&format!("drain_secs = {drain_secs}"));
        let pair = Pair::new(&relay).bind();
        for &signal in signals {
            relay.signal(signal);
            if signal == Signal::TERM {
                relay.logs("draining");
            }
        }
        assert_eq!(pair.client.receive_kind(Kind::Close), [0, 9]);
        assert!(relay.exit_status().success());
    }
}

#[test]
fn an_idle_relay_never_wakes() {
    let relay = start("");
    let activity = || -> Vec<String> {
        let threads = std::fs::read_dir(relay.proc_folder().join("task")).unwrap();
        let statuses: String = threads
            .map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap())
            .collect();
        statuses
            .lines()
            .filter(|line| line.contains("ctxt_switches") || line.starts_with("State"))
            .map(str::to_owned)
            .collect()
    };
    wait_for("three seconds in which no thread runs", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(3));
        (activity() == before && !before.concat().contains("running")).then_some(())
    });
}

#[test]
fn a_flood_from_many_addresses_adds_no_series_and_few_lines() {
    let relay = start("workers = 1\nsource_packets_per_sec = 2");
    let (mut pair, before) = (Pair::new(&relay).bind(), series(&relay));
    for n in 0..3000_u16 {
        let stranger =
            UdpSocket::bind(SocketAddr::from(([127, 1 + (n >> 8) as u8, n as u8, 1], 0))).unwrap();
        let mut junk = [&packet::hello(Role::Host, SessionId::random())[..], &[0; 100]].concat();
        for kind in
            [Kind::Hello, Kind::Hello, Kind::Hello, Kind::Forward, Kind::LeasePresent, Kind::Drain]
        {
            junk[2] = kind as u8;
            stranger.send_to(&junk, relay.addresses[0]).unwrap();
        }
        if n % 10 == 0 {
            pair.exchange();
        }
    }
    (0..30).for_each(|_| assert!(pair.host.present(&pair.lease, &SigningKey::generate()).is_err()));
    relay.logs("lease refused");
    assert_eq!(series(&relay), before);
    assert!(
        relay.log().lines().count() <= 12 && relay.log().contains("over its address's limit"),
        "{}",
        relay.log()
    );
    assert_eq!(relay.log().matches("127.").count(), 2, "only its own two addresses");
}

#[test]
fn a_small_buffer_limit_is_named_and_the_kernels_drops_are_counted() {
    let cap: u64 =
        std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap().trim().parse().unwrap();
    assert_eq!(
        start("socket_buffer_kib = 524288").log().contains("sysctl -w net.core.rmem_max=536870912"),
        cap < 1 << 29
    );

    let relay = start("socket_buffer_kib = 4\nworkers = 1");
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    relay.signal(Signal::STOP);
    wait_for("the relay to stop", || {
        std::fs::read_to_string(relay.proc_folder().join("status"))
            .unwrap()
            .contains("(stopped)")
            .then_some(())
    });
    (0..200).for_each(|_| _ = stranger.send_to(&[0; 1200], relay.addresses[0]).unwrap());
    relay.signal(Signal::CONT);
    assert!(relay.metric("kernel_drops_total") > 0.0);
    wait_for("every packet to be accounted for", || {
        (relay.metric("kernel_drops_total")
            + relay.metric(r#"packets_dropped_total{reason="malformed"}"#)
            == 200.0)
            .then_some(())
    });
}
