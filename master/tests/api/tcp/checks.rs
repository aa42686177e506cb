//! The master's sessions through TCP addresses, each of which is a bridge to a real relay.

use tempfile::TempDir;
use wavry_link::tcp::Connection;
use wavry_master::Settings;
use wavry_protocol::packet::MAX_LEN;

use super::bridge::{self, Bridge};
use super::*;

/// Enough for a binding and a handshake, but not for video.
const SHORT: usize = 1100;

fn probing(settings: &mut Settings) {
    settings.evidence.probing = true;
    // A relay's own heartbeats would clear the fallbacks that a test advertises for it.
    settings.heartbeat_interval_secs = 300;
    // A busy machine must not pass for a bad relay.
    let fleet = &mut settings.fleet;
    (fleet.bad_delay_ms, fleet.bad_round_trip_ms, fleet.bad_loss_percent) = (10_000, 10_000, 25);
}

fn often(settings: &mut Settings) {
    probing(settings);
    settings.evidence.synthetic_interval_secs = 1;
}

/// A real relay, and what it takes to speak to the master in its name.
struct RealRelay {
    running: wavry_relay::Relay,
    caller: Relay,
    info: RelayInfo,
    _folder: TempDir,
}

impl RealRelay {
    async fn start(world: &World, enrolled: bool) -> Self {
        let (running, folder) = world.real_relay(Vec::new()).await;
        // Its last heartbeat for a long while is the one that is told of this.
        until(Some("probation".to_owned()), async || running.status().master?.state).await;
        let identity = std::fs::read(folder.path().join("identity.json")).unwrap();
        let mut identity: Value = serde_json::from_slice(&identity).unwrap();
        let key = serde_json::from_value(identity["signing_key"].take()).unwrap();
        let (noise_key, addresses) = (running.identity().noise_key(), running.status().addresses);
        let info = RelayInfo { noise_key, addresses, ..relay_info() };
        let caller = world.register_with(&key, info.clone(), enrolled, Value::Null).await;
        Self { running, caller, info, _folder: folder }
    }

    async fn bridge(&self, longest: usize) -> Bridge {
        Bridge::start(self.running.local_addrs()[0], longest).await
    }

    /// Returns the master's reasons that are about TCP.
    async fn advertise(&self, world: &World, addresses: &[impl ToString]) -> Vec<String> {
        let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
        let body = heartbeat(&self.info, json!({ "tcp": addresses }));
        let mut reasons = world.send_beat(&self.caller, &body).await.unwrap().reasons;
        reasons.retain(|reason| reason.contains("TCP"));
        reasons
    }

    /// Waits until its TCP addresses stand so, and returns what the admin then sees.
    async fn until_standing(&self, world: &World, expected: &[&str]) -> Value {
        let seen = std::cell::RefCell::new(Value::Null);
        until(json!(expected), async || {
            let shown = world.shown(&self.caller).await;
            let addresses = shown["tcp_addresses"].as_array().unwrap();
            let standings: Value = addresses.iter().map(|it| it["standing"].clone()).collect();
            seen.replace(shown);
            standings
        })
        .await;
        seen.take()
    }
}

#[tokio::test]
async fn a_volunteers_tcp_is_given_as_the_host_that_worked_and_only_while_it_works() {
    let world = World::with(often).await;
    let relay = RealRelay::start(&world, false).await;
    let bridge = relay.bridge(MAX_LEN).await;
    let (name, began) = (format!("localhost:{}", bridge.address.port()), std::time::Instant::now());
    let reasons = relay.advertise(&world, &[&name]).await;
    assert_eq!(reasons, [format!("TCP at {name} is still to be verified")]);
    let shown = relay.until_standing(&world, &["verified"]).await;
    println!("verified after {:.1?}", began.elapsed());
    assert_eq!(shown["fallbacks"], tcp(&bridge.address.to_string()));
    assert!(shown["has_tcp"] == true && relay.advertise(&world, &[&name]).await.is_empty());

    bridge.carry_up_to(SHORT);
    let shown = relay.until_standing(&world, &["failing"]).await;
    assert_eq!((&shown["fallbacks"], &shown["has_tcp"]), (&json!({}), &json!(false)));
    assert_eq!((&shown["state"], &shown["reachable"]), (&json!("probation"), &json!(true)));
    assert!(shown["score_parts"]["session_success"].as_f64().unwrap() > 80.0, "{shown}");
    assert!(relay.advertise(&world, &[&name]).await[0].contains("has stopped"));

    bridge.carry_up_to(MAX_LEN);
    relay.until_standing(&world, &["verified"]).await;
}

#[tokio::test]
async fn one_check_withdraws_all_of_a_volunteers_ports_that_have_stopped() {
    let world = World::with(probing).await;
    let relay = RealRelay::start(&world, false).await;
    let bridges = [relay.bridge(MAX_LEN).await, relay.bridge(MAX_LEN).await];
    relay.advertise(&world, &bridges.each_ref().map(|it| it.address)).await;
    relay.until_standing(&world, &["verified"; 2]).await;
    bridges.iter().for_each(|bridge| bridge.carry_up_to(SHORT));
    let make_due = sqlx::query("UPDATE relay_checks SET due_at = 1 WHERE kind = 'tcp_session'");
    make_due.execute(&mut world.db().await).await.unwrap();
    relay.until_standing(&world, &["failing"; 2]).await;
}

#[tokio::test]
async fn a_port_that_answers_and_carries_nothing_or_no_video_wins_a_volunteer_no_session() {
    let world = World::with(probing).await;
    let relay = RealRelay::start(&world, false).await;
    let (mute, narrow) = (relay.bridge(0).await, relay.bridge(SHORT).await);
    let addresses = [mute.address, narrow.address];
    relay.advertise(&world, &addresses).await;
    let shown = relay.until_standing(&world, &["unreachable"; 2]).await;
    assert_eq!((&shown["has_tcp"], &shown["reachable"]), (&json!(false), &json!(true)));
    // What may be a stranger gets one HELLO on each connection.
    let [connections, datagrams] = mute.counts();
    assert!((1..=connections).contains(&datagrams) && narrow.counts()[1] > 100);
    assert!(relay.advertise(&world, &addresses).await[1].contains("cannot be reached"));

    let ada = world.user("ada").await;
    let mut host = world.host(&world.device("ada").await, "desk").await;
    let [grant, _] = world.open(&ada, ("desk", &mut host), "?tcp=true", None).await;
    assert_eq!(
        (grant.get("fallbacks"), world.sampled(&ada).await[0].get("fallbacks")),
        (None, None)
    );
}

#[tokio::test]
async fn tries_at_tcp_ports_are_few_and_neither_use_up_nor_rest_on_those_at_udp_ports() {
    let world = World::with(probing).await;
    let relay = RealRelay::start(&world, false).await;
    // The master has reached this address by UDP, which has cost one of that host's ten tries.
    let udp = relay.running.local_addrs()[0];
    let mut strangers = Vec::from_iter(std::net::TcpListener::bind(udp).ok());
    strangers.resize_with(16, || std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let (addresses, (caller, calls)): (Vec<_>, _) = (
        strangers.iter().map(|it| it.local_addr().unwrap()).collect(),
        tokio::sync::watch::channel(0),
    );
    let mut listeners = tokio::task::JoinSet::new();
    for stranger in strangers {
        stranger.set_nonblocking(true).unwrap();
        let (listener, caller) =
            (tokio::net::TcpListener::from_std(stranger).unwrap(), caller.clone());
        listeners.spawn(async move {
            while listener.accept().await.is_ok() {
                caller.send_modify(|calls| *calls += 1);
            }
        });
    }
    relay.advertise(&world, &addresses[..8]).await;
    relay.until_standing(&world, &["unreachable"; 8]).await;
    relay.advertise(&world, &addresses[8..]).await;
    until(10, async || *calls.borrow()).await;
    world.round().await;
    assert_eq!(*calls.borrow(), 10);

    let worked = world.column("SELECT address FROM tried_addresses WHERE worked_at > 0").await;
    let tried = world.column("SELECT address FROM tried_addresses").await;
    assert!(worked == [udp.to_string()] && tried.contains(&format!("tcp {}", addresses[0])));
    let elsewhere = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut info = relay.info.clone();
    info.addresses.push(elsewhere.local_addr().unwrap().to_string());
    world.send_beat(&relay.caller, &heartbeat(&info, Value::Null)).await.unwrap();
    tokio::time::timeout(PATIENCE, elsewhere.recv(&mut [0; MAX_LEN])).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_volunteer_has_the_master_connect_neither_before_it_is_verified_nor_to_an_inner_address()
{
    let mut world = World::with(probing).await;
    let verified = RealRelay::start(&world, false).await;
    let inner = verified.bridge(MAX_LEN).await;
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let info =
        RelayInfo { addresses: vec![silent.local_addr().unwrap().to_string()], ..relay_info() };
    world
        .register_with(&SigningKey::generate(), info, false, tcp(&inner.address.to_string()))
        .await;
    world.round().await;

    world.reload(|settings| settings.trusted_proxies = vec!["127.9.9.9/32".parse().unwrap()]);
    let port = inner.address.port();
    let addresses = [inner.address.to_string(), format!("localhost:{port}"), format!(":{port}")];
    verified.advertise(&world, &addresses).await;
    verified.until_standing(&world, &["unreachable"; 3]).await;
    assert_eq!(inner.counts(), [0, 0]);
}

#[tokio::test]
async fn an_enrolled_relay_is_picked_for_tcp_until_that_has_worked_and_then_fails() {
    let world = World::with(often).await;
    let relay = RealRelay::start(&world, true).await;
    let mute = relay.bridge(0).await;
    assert!(relay.advertise(&world, &[mute.address]).await.is_empty());
    assert_eq!(relay.until_standing(&world, &["unreachable"]).await["has_tcp"], true);

    let bridge = relay.bridge(MAX_LEN).await;
    relay.advertise(&world, &[bridge.address]).await;
    relay.until_standing(&world, &["verified"]).await;
    bridge.carry_up_to(0);
    let shown = relay.until_standing(&world, &["failing"]).await;
    assert_eq!((&shown["has_tcp"], &shown["state"]), (&json!(false), &json!("active")));
    assert_eq!(shown["fallbacks"], tcp(&bridge.address.to_string()));
}

#[tokio::test]
async fn the_masters_own_port_is_checked_even_for_a_relay_that_udp_does_not_reach() {
    let world = World::with(probing).await;
    let mut relay = RealRelay::start(&world, true).await;
    let blocked = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    relay.info.addresses = vec![blocked.local_addr().unwrap().to_string()];
    relay.advertise(&world, &["master"]).await;
    relay.until_standing(&world, &["unreachable"]).await;

    let udp = relay.running.local_addrs()[0];
    world.master.serve_relay(move |_, stream| {
        tokio::spawn(
            async move { bridge::carry_all(Connection::upgraded(stream).await, udp).await },
        );
    });
    relay.until_standing(&world, &["verified"]).await;
}
