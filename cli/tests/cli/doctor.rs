//! `wavry doctor`.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use wavry_link::tcp::Connection;
use wavry_master::Clock;
use wavry_protocol::packet::{self, Packet};
use wavry_protocol::{RelayId, SigningKey};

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

/// Stands before `master`, lists `relay` in place of its relays, and answers HELLOs over TCP.
async fn front(mut caller: TcpStream, master: SocketAddr, relay: Value) -> std::io::Result<()> {
    let (mut asked, mut answered) = ([0; 4096], [0; 4096]);
    caller.peek(&mut asked).await?;
    if asked.starts_with(b"GET /v1/relay ") {
        let mut connection = Connection::accept(Box::new(caller)).await?;
        loop {
            for hello in connection.recv().await?.iter() {
                let header = Packet::parse(hello).unwrap().header;
                let cookie = packet::cookie(header.role, header.session, [0; 16], master);
                connection.queue().push(Instant::now(), [&cookie[..]]);
            }
        }
    }
    let (mut master, body) = (TcpStream::connect(master).await?, json!({ "relays": [relay] }));
    let list =
        format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.to_string().len());
    loop {
        tokio::select! {
            len = caller.read(&mut asked) => match &asked[..len?] {
                [] => return Ok(()),
                bytes if bytes.starts_with(b"GET /v1/me/relays") => caller.write_all(list.as_bytes()).await?,
                bytes => master.write_all(bytes).await?,
            },
            len = master.read(&mut answered) => match &answered[..len?] {
                [] => return Ok(()),
                bytes => caller.write_all(bytes).await?,
            },
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_relay_that_udp_does_not_reach_is_tried_over_tcp() {
    let world = Deployment::start(Clock::default(), |_| {}).await;
    let (silent, local) = (distant_relay(0, 0).await, distant_relay(1500, 0).await);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, master) = (listener.local_addr().unwrap(), world.master.local_addr());
    let (fallbacks, listed) = tokio::sync::watch::channel(json!({}));
    let id = RelayId::from(SigningKey::generate().public_key());
    tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            let relay =
                json!({ "relay_id": id, "addresses": [silent], "fallbacks": *listed.borrow() });
            tokio::spawn(front(caller, master, relay));
        }
    });
    world.user("ada");
    let login = format!("login --master http://{address} --password-stdin");
    crate::run(world.command("ada").args(login.split(' ')), "correct horse\n").unwrap();
    let with = |listed| {
        fallbacks.send_replace(listed);
        // Loopback is never proxied.
        Report::of(world.command("ada").env("HTTPS_PROXY", "127.0.0.1:0"))
    };

    // The master speaks no TLS, so its port is no relay's own.
    let no_relay = format!(":{}", master.port());
    let report = with(json!({ "tcp": [no_relay, "master"] }));
    assert_eq!(report.results(), "ok ok ok ok warning skipped skipped");
    report.expect("relay", "warning", "\"transport\":\"tcp\"");
    with(json!({ "tcp": [no_relay] })).expect("relay", "failed", &format!("TCP to {master} fails"));
    // On the server itself, a local address must not hide that the advertised one fails.
    let report = with(json!({ "tcp": ["master"], "local": [local] }));
    report.expect("relay", "warning", "\"transport\":\"tcp\"");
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
    let report = Report::of(&mut world.command("ada"));
    report.expect("nat", "warning", "randomising");
    report.expect("nat", "warning", "--map-ports");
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
