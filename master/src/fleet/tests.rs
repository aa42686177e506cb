//! Evidence, reputation and selection together, on a real database.

use std::sync::Arc;
use std::time::Duration;

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Executor};
use wavry_protocol::api::{Heartbeat, RelayInfo};
use wavry_protocol::{NoiseKey, RelayId, random_bytes};

use crate::base::clock::{Clock, DAY};
use crate::base::reloadable::Reloadable;
use crate::base::settings::Settings;
use crate::fleet::relays::{self, Relay, change, observe, save};
use crate::fleet::reputation::RelayState::{self, Active, Degraded, New, Probation};
use crate::fleet::reputation::{Asns, Observation, Outcome, Route};
use crate::fleet::selection::{Criteria, Selector, select};
use crate::platform::core::Core;

const KEY: NoiseKey = NoiseKey::from_bytes([1; 32]);
const HOME: &str = "192.0.2.1:9";
const AWAY: &str = "198.51.100.1:9";

struct Fleet {
    core: Arc<Core>,
    asns: Reloadable<Asns>,
    selector: Arc<Selector>,
    _folder: tempfile::TempDir,
}

impl Fleet {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings { data_dir: Some(folder.path().into()), ..Settings::default() };
        if let Ok(server) = std::env::var("WAVRY_TEST_POSTGRES") {
            sqlx::any::install_default_drivers();
            let name = format!("wavry_test_{}", hex::encode(random_bytes::<8>()));
            let mut db = AnyConnection::connect(&format!("{server}/postgres")).await.unwrap();
            db.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
            settings.database_url = Some(format!("{server}/{name}").into());
        }
        let core = Core::open(settings, Clock::default()).await.unwrap();
        let asns = Reloadable::new(Asns::open(None).unwrap());
        let selector = Arc::new(Selector::new(core.clone(), asns.clone()));
        Self { core, asns, selector, _folder: folder }
    }

    async fn add(&self, enrolled: bool) -> RelayId {
        let (id, mut tx) =
            (RelayId::from_bytes(random_bytes()), self.core.db.write().await.unwrap());
        relays::insert(&mut tx, id, "", self.core.clock.now()).await.unwrap();
        tx.commit().await.unwrap();
        self.advertise(id, KEY, &[HOME]).await;
        if enrolled {
            let (mut relay, mut tx) = (self.find(id).await, self.core.db.write().await.unwrap());
            relays::enroll(&mut tx, id).await.unwrap();
            let _ = change(
                &self.core.clock,
                &self.core.audit,
                &mut tx,
                &mut relay,
                (Active, "enrolled".into()),
            )
            .await
            .unwrap();
            tx.commit().await.unwrap();
        }
        id
    }

    async fn advertise(&self, id: RelayId, noise_key: NoiseKey, addresses: &[&str]) {
        let info = RelayInfo {
            noise_key,
            addresses: addresses.iter().map(|&address| address.into()).collect(),
            region: None,
            max_sessions: 100,
            max_bandwidth_mbps: 100,
            version: "1".into(),
        };
        let (report, now) = (
            Heartbeat { info, sessions: 0, draining: false, time: None, bytes_forwarded: None },
            self.core.clock.now(),
        );
        let mut tx = self.core.db.write().await.unwrap();
        relays::report(&mut tx, id, &report, [192, 0, 2, 1].into(), now).await.unwrap();
        tx.commit().await.unwrap();
    }

    async fn find(&self, id: RelayId) -> Relay {
        Relay::find(&mut self.core.db.read().await.unwrap(), id).await.unwrap().unwrap()
    }

    /// A synthetic session, which times out if it has no loss.
    async fn test(&self, id: RelayId, address: &str, loss: Option<f64>) -> RelayState {
        let (added_delay, jitter) = (Duration::ZERO, Duration::ZERO);
        let outcome = loss.map_or(Outcome::TimedOut, |loss| Outcome::Carried {
            loss,
            delay: added_delay,
            added_delay,
            jitter,
            corrupted: false,
        });
        let ip =
            address.parse().map_or([203, 0, 113, 7].into(), |at: std::net::SocketAddr| at.ip());
        let route = Route { noise_key: KEY, address: address.into(), ip };
        let mut tx = self.core.db.write().await.unwrap();
        let _ = observe(
            &self.core,
            &self.asns.get(),
            &mut tx,
            id,
            Observation::Synthetic { route, outcome },
        )
        .await
        .unwrap();
        tx.commit().await.unwrap();
        self.find(id).await.state
    }

    async fn lose_probe(&self, id: RelayId) {
        let mut tx = self.core.db.write().await.unwrap();
        let _ =
            observe(&self.core, &self.asns.get(), &mut tx, id, Observation::Probe { rtt: None })
                .await
                .unwrap();
        tx.commit().await.unwrap();
    }

    /// The addresses that a new session would be given.
    async fn offered(&self) -> Vec<String> {
        let relay = select(&self.selector, &Criteria::default()).await;
        relay.map_or(Vec::new(), |relay| relay.contact().addresses)
    }
}

#[tokio::test]
async fn a_volunteer_serves_only_at_addresses_that_have_worked() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    fleet.advertise(id, KEY, &[AWAY, HOME]).await;
    for loss in [None, Some(1.0)] {
        assert_eq!(fleet.test(id, AWAY, loss).await, New);
    }
    assert!(fleet.offered().await.is_empty());
    assert_eq!(fleet.test(id, HOME, Some(0.0)).await, Probation);
    for _ in 0..5 {
        assert_eq!(fleet.test(id, AWAY, Some(1.0)).await, Probation);
    }
    assert_eq!(fleet.offered().await, [HOME]);

    fleet.test(id, AWAY, Some(0.0)).await;
    assert_eq!(fleet.offered().await, [HOME, AWAY]);
    fleet.test(id, HOME, None).await;
    assert_eq!(fleet.offered().await, [AWAY]);
}

#[tokio::test]
async fn a_volunteer_that_moves_keeps_its_standing_and_is_verified_again() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    fleet.test(id, HOME, Some(0.0)).await;
    let before = fleet.find(id).await.contact();
    for (key, address) in [(NoiseKey::from_bytes([2; 32]), HOME), (KEY, AWAY)] {
        fleet.advertise(id, key, &[address]).await;
        assert_eq!(fleet.test(id, HOME, Some(0.0)).await, Probation, "one begun before the move");
        assert!(fleet.offered().await.is_empty());
        assert_eq!(fleet.find(id).await.contact(), before);
    }
    fleet.test(id, AWAY, Some(0.0)).await;
    assert_eq!(fleet.offered().await, [AWAY]);
}

#[tokio::test]
async fn moving_does_not_hide_a_bad_session() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    fleet.test(id, HOME, Some(0.2)).await;
    fleet.advertise(id, KEY, &[AWAY]).await;
    fleet.test(id, HOME, Some(0.2)).await;
    assert_eq!(fleet.test(id, HOME, Some(0.2)).await, Degraded);
}

#[tokio::test]
async fn a_volunteers_name_is_given_out_as_the_address_that_worked() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    fleet.advertise(id, KEY, &["relay.example:9"]).await;
    fleet.test(id, "relay.example:9", Some(0.0)).await;
    assert_eq!(fleet.offered().await, ["203.0.113.7:9"]);
}

#[tokio::test]
async fn none_is_demoted_when_many_fail_at_once_but_one_alone_is() {
    let fleet = Fleet::new().await;
    let ids = [fleet.add(true).await, fleet.add(true).await, fleet.add(true).await];
    for loss in [0.5, 0.0] {
        for &id in ids.iter().cycle().take(24) {
            assert_eq!(fleet.test(id, HOME, Some(loss)).await, Active);
        }
    }
    for state in [Active, Active, Degraded] {
        assert_eq!(fleet.test(ids[0], HOME, Some(0.2)).await, state);
    }
    let last = sqlx::query_scalar("SELECT detail FROM audit ORDER BY id DESC LIMIT 1");
    let last: String = last.fetch_one(&mut *fleet.core.db.read().await.unwrap()).await.unwrap();
    assert!(last.starts_with("active -> degraded: score 59; 3 of the latest 6"), "{last}");
}

#[tokio::test]
async fn a_cluster_cannot_shield_itself_by_failing_together() {
    let fleet = Fleet::new().await;
    let ids = [fleet.add(false).await, fleet.add(false).await, fleet.add(false).await];
    for &id in ids.iter().cycle().take(9) {
        fleet.test(id, HOME, Some(0.2)).await;
    }
    for id in ids {
        assert_eq!(fleet.find(id).await.state, Degraded);
    }
}

#[tokio::test]
async fn newcomers_that_ignore_probes_are_no_outage() {
    let fleet = Fleet::new().await;
    for _ in 0..3 {
        let id = fleet.add(false).await;
        fleet.test(id, HOME, Some(0.0)).await;
        // As if each were in a network of its own.
        let (mut relay, mut tx) = (fleet.find(id).await, fleet.core.db.write().await.unwrap());
        relay.cleared = true;
        save(&mut tx, &relay).await.unwrap();
        tx.commit().await.unwrap();
        fleet.lose_probe(id).await;
    }
    let dropper = fleet.add(true).await;
    for state in [Active, Active, Degraded] {
        assert_eq!(fleet.test(dropper, HOME, Some(0.2)).await, state);
    }
}

#[tokio::test]
async fn relays_that_have_failed_for_six_hours_are_no_outage() {
    let fleet = Fleet::new().await;
    let ids = [fleet.add(true).await, fleet.add(true).await, fleet.add(true).await];
    for (hours, state) in [(0, Active), (5, Active), (1, Degraded)] {
        fleet.core.clock.advance(hours * DAY / 24);
        for id in ids {
            fleet.advertise(id, KEY, &[HOME]).await;
            fleet.lose_probe(id).await;
        }
        for _ in 0..3 {
            fleet.test(ids[0], HOME, Some(0.2)).await;
        }
        assert_eq!(fleet.find(ids[0]).await.state, state);
    }
}

#[tokio::test]
async fn an_address_that_has_not_worked_for_a_day_is_verified_again() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    fleet.advertise(id, KEY, &[HOME, AWAY]).await;
    fleet.test(id, HOME, Some(0.0)).await;
    fleet.test(id, AWAY, Some(0.0)).await;
    for offered in [&[HOME, AWAY][..], &[AWAY]] {
        fleet.test(id, AWAY, Some(0.0)).await;
        fleet.core.clock.advance(DAY * 3 / 4);
        fleet.advertise(id, KEY, &[HOME, AWAY]).await;
        assert_eq!(fleet.offered().await, offered);
    }
    fleet.advertise(id, KEY, &[HOME]).await;
    assert!(fleet.offered().await.is_empty());
    let relay = fleet.find(id).await;
    assert!(relay.given_addresses().is_empty() && relay.unverified() == [HOME]);
    fleet.test(id, HOME, Some(0.0)).await;
    assert_eq!(fleet.offered().await, [HOME]);
}

#[tokio::test]
async fn checks_see_room_where_selection_does() {
    let fleet = Fleet::new().await;
    let id = fleet.add(false).await;
    let mut relay = fleet.find(id).await;
    for (reported, unreported, room) in [(89, 0, true), (90, 0, false), (10, 80, false)] {
        (relay.sessions, relay.unreported) = (reported, unreported);
        assert_eq!(relay.has_room(), room);
    }
}
