//! `wavry doctor`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::net::UdpSocket;
use wavry_master::Clock;
use wavry_protocol::packet::{self, Packet};

use crate::deployment::Deployment;
use crate::wavry;

struct Report(Vec<Value>);

impl Report {
    /// Checks what holds for every report: each fault has advice, and a failure fails the command.
    fn of(command: &mut Command) -> Self {
        let output = command.args(["doctor", "--json"]).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap().clone();
        for check in &checks {
            let is_fault = check["result"] == "failed" || check["result"] == "warning";
            assert_eq!(check["advice"].is_string(), is_fault, "{check}");
        }
        assert_eq!(output.status.success(), checks.iter().all(|it| it["result"] != "failed"));
        Self(checks)
    }

    fn results(&self) -> String {
        let results = self.0.iter().map(|check| check["result"].as_str().unwrap());
        results.collect::<Vec<_>>().join(" ")
    }

    fn last(&self, name: &str) -> &Value {
        self.0.iter().rfind(|check| check["name"] == name).unwrap()
    }

    #[track_caller]
    fn expect(&self, name: &str, result: &str, words: &str) {
        let check = self.last(name);
        assert!(check["result"] == result && check.to_string().contains(words), "{check}");
    }
}

/// Answers as a relay would through a link that carries `most` bytes and a NAT that moves ports by
/// `shift`. Returns its address.
async fn distant_relay(most: usize, shift: u16) -> Option<String> {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut buffer = [0; 2000];
        while let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            let header = Packet::parse(&buffer[..len]).unwrap().header;
            let seen = ([192, 0, 2, 1], from.port().wrapping_add(shift)).into();
            if len <= most {
                let cookie = packet::cookie(header.role, header.session, [0; 16], seen);
                socket.send_to(&cookie, from).await.unwrap();
            }
        }
    });
    Some(address)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_sound_deployment_passes_and_each_missing_part_is_named() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let doctor = || Report::of(&mut world.command("ada"));
    let at = |url: String| Report::of(world.command("ada").env("WAVRY_MASTER", url));
    assert_eq!(doctor().results(), "failed skipped skipped skipped skipped skipped skipped");
    let stranger = at(world.master.local_url().to_string());
    assert_eq!(stranger.results(), "ok ok ok failed skipped skipped skipped");
    stranger.expect("login", "failed", "wavry login --master");
    world.user("ada");
    doctor().expect("relay", "failed", "no relay");

    let _relay = world.relay("relay", None).await;
    let report = doctor();
    assert_eq!(report.results(), "ok ok ok ok ok ok ok");
    assert_eq!(
        (&report.last("nat")["kind"], &report.last("mtu")["bytes"]),
        (&json!("none"), &json!(1472))
    );
    assert!(
        world.run("ada", "doctor").unwrap().contains("\nok       login        logged in as ada\n")
    );

    let other = Deployment::start(Clock::default(), |_| {}).await;
    at(other.master.local_url().to_string()).expect("login", "failed", "instead");
    let address = world.master.local_addr();
    at(format!("http://{address}/elsewhere")).expect("master", "failed", "no such route");
    world.admin("config", json!({ "relay_mode_enabled": false })).await;
    doctor().expect("relay", "failed", "turned relaying off");
    world.admin("lockdown", json!({ "enabled": true })).await;
    doctor().expect("login", "failed", "locked");
    let mut command = world.command("ada");
    world.master.shutdown().await;
    Report::of(&mut command).expect("master", "failed", "cannot reach");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_relays_wrong_clock_is_named() {
    for (seconds, result) in [(20, "warning"), (300, "failed")] {
        let clock = Clock::default();
        let world = Deployment::start(clock.clone(), |it| it.heartbeat_interval_secs = 300).await;
        clock.advance(Duration::from_secs(seconds));
        let (_relay, _) = (world.relay("relay", None).await, world.user("ada"));
        // Its first heartbeat follows its registration.
        let mut reports = (0..20).map(|_| Report::of(&mut world.command("ada")));
        let report = reports.find(|it| it.last("clock")["relay_id"].is_string()).unwrap();
        report.expect("clock", result, "behind the master's");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn blocked_udp_fails_unless_another_relay_answers() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let (_silent, _) = (world.relay("a", distant_relay(0, 0).await).await, world.user("ada"));
    let report = Report::of(&mut world.command("ada"));
    assert_eq!(report.results(), "ok ok ok ok failed skipped skipped");
    report.expect("relay", "failed", "allow outgoing UDP");

    let _narrow = world.relay("b", distant_relay(1252, 0).await).await;
    let report = Report::of(&mut world.command("ada"));
    assert!(report.results().contains("warning") && !report.results().contains("failed"));
    report.expect("nat", "ok", "preserving");
    report.expect("mtu", "ok", "\"bytes\":1252");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_randomising_nat_takes_two_relays_to_tell_and_too_small_an_mtu_fails() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let (_one, _) = (world.relay("a", distant_relay(1000, 1).await).await, world.user("ada"));
    let report = Report::of(&mut world.command("ada"));
    report.expect("nat", "warning", "unknown");
    report.expect("mtu", "failed", "\"bytes\":1000");
    let _two = world.relay("b", distant_relay(1500, 2).await).await;
    Report::of(&mut world.command("ada")).expect("nat", "warning", "randomising");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_fault_of_a_certificate_is_told_apart() {
    let folder = tempfile::tempdir().unwrap();
    let [chain, key] = ["chain.pem", "key.pem"].map(|name| folder.path().join(name));
    for (name, last_year, pinned, bare, trusted) in [
        ("127.0.0.1", 4000, "ok", "no authority", ("ok", "a trusted authority")),
        ("other.example", 4000, "ok", "no authority", ("failed", "another name")),
        ("127.0.0.1", 2001, "warning", "has expired", ("failed", "has expired")),
    ] {
        let pair = rcgen::KeyPair::generate().unwrap();
        let mut params = rcgen::CertificateParams::new([name.into()]).unwrap();
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        std::fs::write(&chain, params.self_signed(&pair).unwrap().pem()).unwrap();
        std::fs::write(&key, pair.serialize_pem()).unwrap();
        let world = Deployment::start(Clock::default(), |settings| {
            (settings.tls_cert, settings.tls_key) = (Some(chain.clone()), Some(key.clone()));
        })
        .await;
        let at = |url: &str| {
            let mut command = world.command("ada");
            command.env("WAVRY_MASTER", url);
            command
        };
        let url = format!("https://{}/", world.master.local_addr());
        let own = world.master.local_url().to_string();
        Report::of(&mut at(&own)).expect("certificate", pinned, "matches the URL's pin");
        let wrong = format!("{url}#pin={}", "0".repeat(64));
        Report::of(&mut at(&wrong)).expect("certificate", "failed", "does not match");
        Report::of(&mut at(&url)).expect("certificate", "failed", bare);
        Report::of(at(&url).env("SSL_CERT_FILE", &chain)).expect(
            "certificate",
            trusted.0,
            trusted.1,
        );
    }

    let plain = Deployment::start(Clock::default(), |_| {}).await;
    let url = format!("https://{}", plain.master.local_addr());
    Report::of(plain.command("ada").env("WAVRY_MASTER", url)).expect(
        "certificate",
        "failed",
        "plain HTTP",
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn this_machines_clock_is_compared_with_the_masters_before_any_login() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let link = wavry_link::Link::new(world.master.local_url()).unwrap();
    let keys: Value = link.get(wavry_protocol::api::KEY_DOCUMENT_PATH).send().await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        let answer =
            format!("HTTP/1.1 200 OK\r\nDate: Mon, 01 Jan 2001 00:00:00 GMT\r\n\r\n{keys}");
        stream.write_all(answer.as_bytes()).unwrap();
    });
    let report = Report::of(wavry(world.folder.path()).env("WAVRY_MASTER", url));
    report.expect("clock", "failed", "ahead of the master's");
}
