//! Probes, synthetic sessions and feedback. Every address here is a socket of the test's own.

use std::cell::Cell;
use std::net::UdpSocket;

use serde_json::Value;
use tempfile::TempDir;
use wavry_client::{Client, Credentials};
use wavry_master::Settings;
use wavry_protocol::api::*;
use wavry_protocol::packet::{Kind, Packet};
use wavry_protocol::{Jti, RelayId, Secret, SigningKey};

use crate::world::*;

fn probing(settings: &mut Settings) {
    settings.evidence.probing = true;
    settings.limits.relay_registrations_per_day = 100;
}

/// A socket that never answers.
struct Stranger(UdpSocket, Cell<usize>);

impl Stranger {
    fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket, Cell::new(0))
    }

    fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }

    /// How many HELLOs have come. Nothing else may.
    fn hellos(&self) -> usize {
        let mut buffer = [0; 1500];
        let next = || {
            let len = self.0.recv(&mut buffer).ok()?;
            assert_eq!(Packet::parse(&buffer[..len]).unwrap().header.kind, Kind::Hello);
            Some(())
        };
        self.1.set(self.1.get() + std::iter::from_fn(next).count());
        self.1.get()
    }
}

impl World {
    async fn advertise(&self, key: &SigningKey, addresses: &[String], token: Option<Secret>) {
        let mut request = self.application(key).await;
        (request.info.addresses, request.enroll_token) = (addresses.to_vec(), token);
        self.submit(&request).await.unwrap();
    }

    /// Waits until the master has looked at its relays again, by giving it a new one to try.
    pub(crate) async fn round(&self) {
        let (witness, token) = (Stranger::new(), self.master.enroll_token().await.unwrap());
        let key = SigningKey::generate();
        self.advertise(&key, &[witness.address()], Some(token)).await;
        until(true, async || witness.hellos() > 0).await;
        // Its port is about to be free for another test.
        self.impose("relay", RelayId::from(key.public_key())).await;
    }

    pub(crate) async fn real_relay(&self, advertise: Vec<String>) -> (wavry_relay::Relay, TempDir) {
        let (folder, mut settings) = (TempDir::new().unwrap(), wavry_relay::Settings::default());
        let anywhere = ([127, 0, 0, 1], 0).into();
        (settings.listen, settings.metrics_listen) = (vec![anywhere], anywhere);
        (settings.data_dir, settings.advertise) = (Some(folder.path().into()), advertise);
        settings.master = Some(self.master.local_url());
        let relay = wavry_relay::Relay::start(settings).await.unwrap();
        relay.registered().await;
        (relay, folder)
    }

    async fn standing_of(&self, relay: RelayId) -> Value {
        let request = self.link.get(&format!("/v1/admin/relays/{relay}")).bearer(&self.admin());
        request.send().await.unwrap()
    }

    async fn part(&self, relay: RelayId, name: &str) -> f64 {
        self.standing_of(relay).await["score_parts"][name].as_f64().unwrap()
    }

    async fn report(&self, who: &Tokens, jti: Jti, feedback: &Feedback) -> Answer<()> {
        let request = self.link.post(&format!("/v1/leases/{jti}/feedback"));
        request.bearer(&who.access_token).json(feedback).send().await
    }
}

#[tokio::test]
async fn a_volunteer_leaves_new_is_probed_and_gets_feedback_from_the_library() {
    let world = World::with(probing).await;
    let (relay, _folder) = world.real_relay(Vec::new()).await;
    let id = relay.identity().relay_id();
    until("probation", async || world.standing_of(id).await["state"].clone()).await;
    until(true, async || world.part(id, "probe_delivery").await > 81.0).await;
    for table in
        ["SELECT id FROM sessions", "SELECT jti FROM leases", "SELECT id FROM session_history"]
    {
        assert!(world.column(table).await.is_empty(), "{table}");
    }

    world.register("ada", None).await.unwrap();
    let (url, ada) = (world.master.local_url(), Credentials::new("ada@example.com", PASSWORD));
    let device = async || {
        Client::login(&url, &ada, wavry_client::Device::generate("pc"))
            .await
            .unwrap()
            .with_options(wavry_client::Options::relay_only())
    };
    let (client, host) = (device().await, device().await);
    client.approve_device(host.device().id()).await.unwrap();
    let mut listener = host.host("desk").await.unwrap();
    let (near, _far) = tokio::try_join!(client.connect("desk"), listener.accept()).unwrap();
    drop(near);
    until(2, async || world.column("SELECT session_id FROM feedback_given").await.len()).await;
    assert!(world.part(id, "session_length").await > 81.0);
    relay.stop().await;
}

#[tokio::test]
async fn an_address_that_never_answers_gets_five_hellos_and_no_session() {
    let (mut world, key) = (World::with(probing).await, SigningKey::generate());
    let strangers = [Stranger::new(), Stranger::new()];
    for step in 0..14 {
        world.clock.advance(5 * HOUR);
        let stranger = &strangers[step % 2];
        world.advertise(&key, &[stranger.address()], None).await;
        until(true, async || stranger.hellos() > (step / 2).min(4)).await;
        if step >= 10 {
            world.round().await;
        }
        world = world.restart().await;
    }
    assert_eq!(strangers.each_ref().map(Stranger::hellos), [5, 5]);

    assert_eq!(world.standing_of(key.public_key().into()).await["state"], "new");
    let (ada, laptop) = (world.user("ada").await, world.device("ada").await);
    let mut host = world.host(&ada, "desk").await;
    world.advertise(&key, &[strangers[0].address()], None).await;
    tokio::select! {
        answer = world.ask(&laptop, "desk") => assert_eq!(refusal(answer), "503 no_relay"),
        () = async { consent(&mut host).await; std::future::pending().await } => {}
    }
}

#[tokio::test]
async fn new_ports_on_one_host_get_ten_hellos_a_day() {
    let (mut world, key) = (World::with(probing).await, SigningKey::generate());
    let strangers: Vec<_> = (0..16).map(|_| Stranger::new()).collect();
    let count = async || strangers.iter().map(Stranger::hellos).sum::<usize>();
    for (some, expected) in strangers.chunks(8).zip([8, 10]) {
        world.advertise(&key, &some.iter().map(Stranger::address).collect::<Vec<_>>(), None).await;
        until(true, async || count().await >= expected).await;
        world = world.restart().await;
    }
    world.round().await;
    assert_eq!(count().await, 10);
}

#[tokio::test]
async fn a_relay_that_advertises_anothers_address_stays_new_and_the_other_is_unharmed() {
    let world = World::with(probing).await;
    let (honest, _folder) = world.real_relay(Vec::new()).await;
    let (liar, _folder) = world.real_relay(vec![honest.local_addrs()[0].to_string()]).await;
    let [honest_id, liar_id] = [&honest, &liar].map(|relay| relay.identity().relay_id());
    until(false, async || world.standing_of(liar_id).await["reachable"].clone()).await;
    assert_eq!(world.standing_of(liar_id).await["state"], "new");
    until("probation", async || world.standing_of(honest_id).await["state"].clone()).await;
    tokio::join!(honest.stop(), liar.stop());
}

#[tokio::test]
async fn a_master_that_strangers_reach_sends_to_inner_addresses_only_for_enrolled_relays() {
    let world = World::with(|settings| {
        probing(settings);
        settings.trusted_proxies = vec!["127.9.9.9/32".parse().unwrap()];
    })
    .await;
    let inner = Stranger::new();
    let port = inner.0.local_addr().unwrap().port();
    let addresses = [inner.address(), format!("localhost:{port}"), format!(":{port}")];
    world.advertise(&SigningKey::generate(), &addresses, None).await;
    world.round().await;
    world.round().await;
    assert_eq!(inner.hellos(), 0);
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn two_replicas_do_not_repeat_each_others_checks() {
    let one = World::with(|settings| {
        probing(settings);
        settings.evidence.probe_interval_secs = 3600;
    })
    .await;
    let two = one.replica().await;
    let (relay, _folder) = one.real_relay(Vec::new()).await;
    let id = relay.identity().relay_id();
    until(true, async || two.part(id, "probe_delivery").await > 81.0).await;
    one.round().await;
    two.round().await;
    // One good probe, on top of a start that is worth five at 80.
    assert_eq!(one.part(id, "probe_delivery").await.round(), 83.0);
    relay.stop().await;
}

#[tokio::test]
async fn feedback_is_signed_by_a_device_of_the_session_once() {
    let world = World::new().await;
    let (_, ada, laptop) =
        (world.relay().await, world.user("ada").await, world.device("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let jti = world.connect(&laptop, &mut host).await.0.jti;
    let (good, bystander) = (feedback(jti), world.device("ada").await);
    assert_eq!(refusal(world.report(&bystander, jti, &good).await), "404 unknown_lease");
    for forged in [
        good.report.sign(jti, &SigningKey::generate()),
        feedback(Jti::random()),
        Feedback { report: SessionReport { packets_lost: 9, ..good.report }, ..good.clone() },
    ] {
        assert_eq!(refusal(world.report(&laptop, jti, &forged).await), "403 invalid_signature");
    }
    world.report(&laptop, jti, &good).await.unwrap();
    let next = world.renew(&laptop, jti).await.unwrap().jti;
    assert_eq!(refusal(world.report(&laptop, next, &feedback(next)).await), "409 feedback_given");
    world.report(&ada, jti, &good).await.unwrap();
}

#[tokio::test]
async fn one_account_has_only_so_much_say_on_a_relay_in_a_day() {
    let world = World::with(|settings| settings.evidence.feedback_per_day = 2).await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let mut sessions = Vec::new();
    for _ in 0..4 {
        let device = world.device("ada").await;
        sessions.push((world.connect(&device, &mut host).await.0.jti, device));
    }
    let counts = async |who: &Tokens, jti| {
        let before = world.part(relay.id, "feedback").await;
        let complaint = SessionReport { opened: false, ..feedback(jti).report };
        world.report(who, jti, &complaint.sign(jti, &device_key())).await.unwrap();
        world.part(relay.id, "feedback").await < before - 1.0
    };
    for ((jti, device), expected) in sessions.iter().zip([true, true, false]) {
        assert_eq!(counts(device, *jti).await, expected);
    }
    world.clock.advance(DAY);
    assert!(counts(&world.refresh(&sessions[3].1).await.unwrap(), sessions[3].0).await);
}

#[tokio::test]
async fn a_relay_reports_the_bytes_that_it_forwards() {
    let world = World::with(probing).await;
    let _relay = world.real_relay(Vec::new()).await;
    // The master's own test session is the traffic.
    let counted = "SELECT relay_id FROM relay_counters WHERE bytes > 0";
    until(1, async || world.column(counted).await.len()).await;
}
