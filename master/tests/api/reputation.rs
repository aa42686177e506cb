//! Relays' standing: what the admin and the operator see of it, and what the admin can do.

use serde_json::{Value, json};
use wavry_master::{Master, Settings};
use wavry_protocol::{RelayId, SigningKey};

use crate::audit::each;
use crate::world::*;

impl World {
    /// A volunteer, as it is once a session through it has worked.
    pub(crate) async fn volunteer(&self) -> Relay {
        let relay = self.join(&SigningKey::generate(), None).await.unwrap();
        let route =
            json!({ "noise_key": relay_info().noise_key, "address": ":4000", "ip": "127.0.0.1" });
        let routes = json!([{ "route": route, "worked_at": self.clock.now() }]);
        let verify = sqlx::query("UPDATE relays SET verified = $1 WHERE id = $2");
        let verify = verify.bind(routes.to_string()).bind(relay.id.to_string());
        verify.execute(&mut self.db().await).await.unwrap();
        assert_eq!(self.beat(&relay, |_| {}).await.unwrap().state, "probation");
        relay
    }

    async fn quarantine(&self, id: RelayId) -> Answer<Value> {
        self.switch(&format!("relays/{id}/quarantine"), json!({ "reason": "a tip" })).await
    }

    async fn release(&self, id: RelayId) -> Answer<Value> {
        self.link.post(&format!("/v1/admin/relays/{id}/release")).bearer(&self.admin()).send().await
    }
}

fn text(text: &str) -> Vec<u8> {
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

/// An MMDB file in which every IPv4 address is in AS 64500.
fn asn_database() -> Vec<u8> {
    database("autonomous_system_number", b"\xc2\xfb\xf4")
}

/// An MMDB file that gives every IPv4 address this one field.
fn database(field: &str, value: &[u8]) -> Vec<u8> {
    // One node, whose two records both point to the start of the data.
    let mut file = [&[0, 0, 17, 0, 0, 17][..], &[0; 16], &[0xe1], &text(field), value].concat();
    file.extend(b"\xab\xcd\xefMaxMind.com\xe9");
    for (key, value) in [
        ("binary_format_major_version", &[0xa1, 2][..]),
        ("binary_format_minor_version", &[0xa0]),
        ("build_epoch", &[1, 2, 1]),
        ("database_type", &text("ASN")),
        ("description", &[0xe0]),
        ("ip_version", &[0xa1, 4]),
        ("languages", &[0, 4]),
        ("node_count", &[0xc1, 1]),
        ("record_size", &[0xa1, 24]),
    ] {
        file.extend(text(key));
        file.extend(value);
    }
    file
}

#[tokio::test]
async fn a_new_volunteer_gets_no_session_and_is_told_why() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let _host = world.host(&ada, "desk").await;
    let relay = world.join(&SigningKey::generate(), None).await.unwrap();
    let answer = world.beat(&relay, |_| {}).await.unwrap();
    assert_eq!((&*answer.state, answer.score), ("new", None));
    assert_eq!(answer.reasons, ["no session through :4000 has worked yet"]);
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
}

#[tokio::test]
async fn a_renewal_never_gives_out_an_unverified_address() {
    let world = World::new().await;
    let (relay, ada) = (world.volunteer().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    let (first, _) = world.connect(&ada, &mut host).await;
    world.beat(&relay, |report| report.info.addresses = vec![":4001".into()]).await.unwrap();
    assert_eq!(world.renew(&ada, first.jti).await.unwrap().relay, first.relay);
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
}

#[tokio::test]
async fn an_admin_quarantines_a_relay_and_releases_it() {
    let world = World::new().await;
    let (key, ada) = (SigningKey::generate(), world.user("ada").await);
    let _host = world.host(&ada, "desk").await;
    let relay = world.join(&key, None).await.unwrap();
    assert_eq!(refusal(world.release(relay.id).await), "409 not_held");
    assert_eq!(world.quarantine(relay.id).await.unwrap()["state"], "quarantined");

    world.join(&key, Some(&world.master.enroll_token().await.unwrap())).await.unwrap();
    let answer = world.beat(&relay, |_| {}).await.unwrap();
    assert_eq!(answer.state, "quarantined");
    assert!(answer.reasons[0].starts_with("quarantined (by an admin) until "));
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
    assert_eq!(world.metric("relays_by_state{state=\"quarantined\"}").await, 1.0);

    assert_eq!(world.release(relay.id).await.unwrap()["state"], "active");
    let records = world.records(&format!("subject={}", relay.id)).await;
    for detail in [
        "new -> quarantined: by an admin",
        "reason=a tip",
        "quarantined -> active: released by an admin",
        "from=quarantine",
    ] {
        assert!(each(&records, "detail").contains(&detail), "{records:?}");
    }
    let stranger = RelayId::from_bytes([7; 32]);
    assert_eq!(refusal(world.quarantine(stranger).await), "404 unknown_relay");
    assert_eq!(refusal(world.release(stranger).await), "404 unknown_relay");
}

#[tokio::test]
async fn a_quarantine_runs_out_but_verifies_nothing() {
    let world = World::with(|s| s.fleet.quarantine_secs = 600).await;
    let proven = world.volunteer().await;
    let unproven = world.join(&SigningKey::generate(), None).await.unwrap();
    for (relay, after) in [(proven, "probation"), (unproven, "new")] {
        world.quarantine(relay.id).await.unwrap();
        world.clock.advance(10 * MINUTE);
        assert_eq!(world.beat(&relay, |_| {}).await.unwrap().state, after);
    }
}

#[tokio::test]
async fn a_cluster_is_flagged_and_held_until_an_admin_releases_it() {
    let mut world = World::with(|s| s.limits.relay_registrations_per_day = 9).await;
    let file = world.folder.path().join("asn.mmdb");
    std::fs::write(&file, asn_database()).unwrap();
    world.reload(|s| (s.fleet.asn_database, s.fleet.sybil_per_asn) = (Some(file), 2));
    let (own, first) = (world.relay().await, world.volunteer().await);
    let show =
        async |world: &World, relay: &Relay| world.view(&format!("relays/{}", relay.id)).await;
    world.volunteer().await;
    assert_eq!(show(&world, &first).await["sybil_flags"], json!([]));
    world.volunteer().await;
    let shown = show(&world, &first).await;
    assert_eq!((&shown["sybil_flags"], &shown["asn"]), (&json!(["address", "asn"]), &json!(64500)));
    assert!(shown["score"].is_u64() && shown["score_parts"]["feedback"] == 80.0);
    assert_eq!(show(&world, &own).await["sybil_flags"], json!([]));

    world.reload(|s| (s.fleet.probation_secs, s.fleet.probation_sessions) = (0, 0));
    world.reload(|s| s.fleet.probation_score = 60);
    assert_eq!(world.beat(&first, |_| {}).await.unwrap().state, "probation");
    assert_eq!(world.release(first.id).await.unwrap()["state"], "active");
}

#[tokio::test]
async fn senseless_fleet_settings_stop_the_start_and_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("asn.mmdb");
    std::fs::write(&file, "not a database").unwrap();
    let [mut damaged, mut crossed]: [Settings; 2] = [(); 2].map(|()| settings(&folder));
    damaged.fleet.asn_database = Some(file);
    crossed.fleet.quarantine_score = 70;
    for (settings, name) in [(damaged, "asn_database"), (crossed, "quarantine_score")] {
        let error = format!("{:#}", Master::start(settings).await.err().unwrap());
        assert!(error.contains(name), "{error}");
    }
}

#[tokio::test]
async fn an_asn_is_read_however_its_database_writes_it() {
    let nested = [&[0xe1][..], &text("autonomous_system_number"), b"\xc2\xfb\xf4"].concat();
    for (field, value) in [
        ("asn", text("AS64500")),
        ("asn", text("64500")),
        ("asn", b"\xc2\xfb\xf4".into()),
        ("traits", nested),
    ] {
        let mut world = World::new().await;
        let file = world.folder.path().join("asn.mmdb");
        std::fs::write(&file, database(field, &value)).unwrap();
        world.reload(|s| s.fleet.asn_database = Some(file));
        let relay = world.volunteer().await;
        assert_eq!(world.view(&format!("relays/{}", relay.id)).await["asn"], 64500, "{field}");
    }
}

#[tokio::test]
async fn a_database_with_no_asn_is_refused_at_a_start_and_at_a_reload() {
    let (world, folder) = (World::new().await, tempfile::tempdir().unwrap());
    let file = folder.path().join("asn.mmdb");
    for (field, value) in [("country", "NL"), ("asn", ""), ("asn", "AS0")] {
        std::fs::write(&file, database(field, &text(value))).unwrap();
        let (mut fresh, mut running) = (settings(&folder), world.settings.clone());
        (fresh.fleet.asn_database, running.fleet.asn_database) =
            (Some(file.clone()), Some(file.clone()));
        for error in [Master::start(fresh).await.err(), world.master.reload(running).err()] {
            let error = format!("{:#}", error.unwrap());
            assert!(error.contains("asn_database") && error.contains("gives no ASN"), "{error}");
        }
    }
}
