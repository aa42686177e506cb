//! The history behind the dashboard's graphs, and the names behind its ids.

use serde_json::{Value, json};
use wavry_protocol::api::Login;

use crate::world::*;

impl World {
    pub(crate) async fn admin_view(&self, path: &str) -> Value {
        self.link.get(&format!("/v1/admin/{path}")).bearer(&self.admin()).send().await.unwrap()
    }

    async fn series(&self, span: &str, field: &str) -> Vec<u64> {
        let overview = self.admin_view(&format!("overview?span={span}")).await;
        let points = overview["activity"].as_array().unwrap();
        points.iter().filter_map(|point| point[field].as_u64()).collect()
    }

    /// The megabytes that the last hour's graph shows, once its minutes have settled.
    async fn megabytes(&self, field: &str) -> u64 {
        self.clock.advance(2 * MINUTE);
        (self.series("hour", field).await.iter().sum::<u64>() * 60 / 8 + 500_000) / 1_000_000
    }

    async fn count_bytes(&self, relay: &Relay, bytes: u64) {
        self.beat(relay, |it| it.bytes_forwarded = Some(bytes)).await.unwrap();
        self.clock.advance(MINUTE / 2);
    }

    async fn fail_login(&self) {
        let wrong = Login { password: "not the password".into(), ..login("ada") };
        assert_eq!(refusal(self.login(&wrong).await), "401 invalid_credentials");
    }
}

#[tokio::test]
async fn traffic_is_what_a_counter_gained_even_across_its_restart() {
    let world = World::new().await;
    let relay = world.relay().await;
    for megabytes in [900, 1000, 1050, 7] {
        world.count_bytes(&relay, megabytes * 1_000_000).await;
    }
    assert_eq!(world.megabytes("enrolled_bps").await, 100 + 50 + 7);
    assert_eq!(world.restart().await.megabytes("enrolled_bps").await, 157);
}

#[tokio::test]
async fn a_volunteer_is_believed_only_as_far_as_its_leases_allow() {
    let world = World::with(|s| s.hard_kbps = 8000).await;
    let (relay, ada) = (world.volunteer().await, world.user("ada").await);
    for bytes in [0, 1 << 50] {
        world.count_bytes(&relay, bytes).await;
    }
    assert_eq!(world.megabytes("volunteer_bps").await, 0);

    let began = world.clock.now();
    world.count_bytes(&relay, 0).await;
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    world.count_bytes(&relay, u64::MAX).await;
    // The lease is for a megabyte a second.
    let allowed = world.clock.now().since(began).as_secs();
    assert!((30..=allowed).contains(&world.megabytes("volunteer_bps").await));
    assert_eq!(world.megabytes("enrolled_bps").await, 0);
}

#[tokio::test]
async fn sessions_and_failed_logins_outlast_a_restart_and_go_after_a_week() {
    let world = World::new().await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    world.fail_login().await;
    world.fail_login().await;
    let world = world.restart().await;
    world.clock.advance(3 * HOUR);
    for span in ["day", "week"] {
        assert_eq!(world.series(span, "failed_logins").await.iter().sum::<u64>(), 2);
        assert_eq!(world.series(span, "sessions").await.iter().max(), Some(&1));
    }
    assert_eq!(world.series("hour", "sessions").await, [0; 60]);
    world.clock.advance(7 * DAY);
    let world = world.restart().await;
    assert!(world.column("SELECT CAST(at AS TEXT) FROM activity").await.is_empty());
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn replicas_add_their_failures_and_traffic_but_count_a_session_once() {
    let one = World::new().await;
    let two = one.replica().await;
    let (relay, ada) = (one.relay().await, one.user("ada").await);
    one.connect(&ada, &mut one.host(&ada, "desk").await).await;
    one.fail_login().await;
    two.fail_login().await;
    let (one, two) = (one.restart().await, two.restart().await);
    for (replica, megabytes) in [(&one, 0), (&two, 10), (&one, 30)] {
        replica.count_bytes(&relay, megabytes * 1_000_000).await;
    }
    assert_eq!(two.megabytes("enrolled_bps").await, 30);
    assert_eq!(one.series("hour", "failed_logins").await.iter().sum::<u64>(), 2);
    assert_eq!(one.series("hour", "sessions").await.iter().max(), Some(&1));
}

#[tokio::test]
async fn relays_in_trouble_are_counted_and_can_be_listed() {
    let world = World::with(|s| s.limits.relay_registrations_per_day = 3).await;
    let silent = world.relay().await;
    world.clock.advance(5 * MINUTE);
    let banned = world.relay().await;
    for _ in 0..3 {
        world.volunteer().await;
    }
    let ban = json!({ "target_type": "relay", "target_id": banned.id, "reason": "spied" });
    world.switch("bans", ban).await.unwrap();
    // The sweep at a start looks for clusters.
    let world = world.restart().await;
    let overview = world.admin_view("overview").await;
    assert_eq!([&overview["silent_relays"], &overview["flagged_relays"]], [1, 3]);
    let listed = async |filter| world.admin_view(&format!("relays?{filter}")).await["items"].take();
    assert_eq!(listed("trouble=flagged").await.as_array().unwrap().len(), 3);
    for (filter, relay) in [("trouble=silent", silent), ("state=banned", banned)] {
        let items = listed(filter).await;
        assert_eq!((&items[0]["relay_id"], &items[1]), (&json!(relay.id), &Value::Null));
    }
}

#[tokio::test]
async fn ids_are_named_a_bounded_number_at_a_time() {
    let world = World::new().await;
    let ada = world.user("ada").await.user_id;
    let names = world.admin_view(&format!("names?ids=nobody,{ada}")).await;
    assert_eq!(names["items"], json!([{ "id": ada, "kind": "user", "name": "ada" }]));
    let request = world.link.get(&format!("/v1/admin/names?ids={}", "a,".repeat(200)));
    assert_eq!(refusal(request.bearer(&world.admin()).send::<Value>().await), "400 invalid_query");
}
