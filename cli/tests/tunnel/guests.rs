//! Another user's host: its ports, and its guests' marks.

use std::io::Write;

use rustix::process::Signal;

use crate::process::Process;
use crate::programs::{echoes, quiet_port, udp_source};
use crate::site::Site;

/// Ada's desk offers `ports`, and Bob may reach it.
async fn shared(ports: &str) -> (Site, Process) {
    let site = Site::start().await;
    let host = site.host(ports).await;
    site.guest("bob").await;
    site.script("desk", "share desk bob", "").await.unwrap();
    (site, host)
}

fn is_free(port: u16) -> bool {
    std::net::TcpStream::connect(("127.0.0.1", port)).is_err()
}

#[tokio::test]
async fn at_a_terminal_another_users_ports_are_opened_only_after_a_yes() {
    let port = quiet_port();
    let (site, _host) = shared(&format!("--udp {port}")).await;
    let (mut refused, mut keyboard, screen) = site.attend("bob", "connect ada/desk --json");
    screen.line_with(&port.to_string()).await;
    screen.line_with("Open these ports?").await;
    keyboard.write_all(b"\n").unwrap();
    screen.line_with("error").await;
    assert!(!refused.exit().await.success());

    let (mut agreed, mut keyboard, screen) = site.attend("bob", "connect ada/desk --json");
    screen.line_with("Open these ports?").await;
    keyboard.write_all(b"y\n").unwrap();
    assert_eq!(agreed.ports().await, [port]);
    agreed.stop(Signal::TERM).await;

    let named = format!("connect ada/desk --json --udp {port}");
    for (device, line) in [
        ("bob", "connect ada/desk --json --yes"),
        ("bob", &named),
        ("laptop", "connect ada/desk --json"),
    ] {
        let (mut unasked, _keyboard, _screen) = site.attend(device, line);
        assert_eq!(unasked.ports().await, [port]);
    }
}

#[tokio::test]
async fn another_users_host_opens_no_more_ports_at_a_reconnection() {
    let (first, more) = (quiet_port(), quiet_port());
    let (site, mut host) = shared(&format!("--tcp {first}")).await;
    let mut guest = site.run("bob", "connect ada/desk --json");
    assert_eq!(guest.ports().await, [first]);
    host.stop(Signal::TERM).await;
    let _host = site.host(&format!("--tcp {first},{more}")).await;
    guest.event("connected").await;
    assert!(is_free(more));
    guest.says("connect again to open the rest").await;
}

#[tokio::test]
async fn a_guests_mark_is_shown_on_both_sides_and_checked() {
    let port = crate::programs::udp_echo("127.0.0.1", 0).await;
    let (site, _host) = shared(&format!("--udp {port}")).await;
    let mark = async || {
        let list = site.script("bob", "device list", "").await.unwrap();
        list.lines().find_map(|line| line.strip_prefix("Mark ")).unwrap().to_owned()
    };
    let first = mark().await;
    assert!(site.script("laptop", "share", "").await.unwrap().contains(&first));

    let mut guest = site.run("bob", &format!("connect ada/desk --json --udp 0:{port}"));
    echoes(&udp_source(guest.ports::<1>().await[0]).await, b"hello").await;
    let second = mark().await;
    assert!(second != first && site.script("laptop", "share", "").await.unwrap().contains(&second));

    let fork = first.replacen(".1.", ".2.", 1);
    for line in ["share desk bob --ring MARK", "device accept MARK --user bob"] {
        site.run("laptop", &line.replace("MARK", &fork)).fails_only_with("another ring").await;
        for mark in [&first, &second, &first[..32]] {
            let done = site.script("laptop", &line.replace("MARK", mark), "").await.unwrap();
            assert!(done.contains(&second), "{done}");
        }
    }
    site.run("bob", &format!("device accept {fork}")).fails_only_with("another ring").await;
    site.script("bob", &format!("device accept {first}"), "").await.unwrap();
}

#[tokio::test]
async fn a_session_ends_once_its_guests_pin_has_passed_the_ring_that_admitted_it() {
    let site = Site::start().await;
    site.guest("bob").await;
    let (desk, bob, stolen) =
        (site.client("desk"), site.client("bob"), site.log_in("bob", "stolen").await);
    bob.approve_device(stolen.device().id()).await.unwrap();
    let mut listener = desk.host("desk").await.unwrap();
    desk.share("desk", "bob").await.unwrap();
    let (_near, far) = tokio::try_join!(stolen.connect("ada/desk"), listener.accept()).unwrap();

    // What a check of a later mark leaves, when the master keeps the entries to itself.
    let path = site.home("desk").path().join("trust.json");
    let mut trust: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    trust["accounts"][0]["vault"]["pins"]["bob"]["length"] = 9.into();
    wavry_service::files::write_private(&path, trust.to_string().as_bytes()).unwrap();
    assert!(matches!(crate::soon(far.ended()).await, wavry_client::Ending::Distrusted));
}
