//! Two replicas on one PostgreSQL database.

use std::fs;

use serde_json::json;
use sqlx::Executor;
use tempfile::TempDir;
use wavry_master::Settings;
use wavry_protocol::api::*;

use crate::world::*;

impl World {
    /// Another replica, given this one's key files and admin token.
    pub(crate) async fn replica(&self) -> Self {
        assert!(self.settings.database_url.is_some(), "WAVRY_TEST_POSTGRES is not set");
        let folder = TempDir::new().unwrap();
        for file in fs::read_dir(self.folder.path()).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
        }
        let settings = Settings { data_dir: Some(folder.path().into()), ..self.settings.clone() };
        Self::start(settings, self.clock.clone(), folder).await
    }
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn offers_grants_revocations_and_logouts_cross_between_replicas() {
    let one = World::new().await;
    let two = one.replica().await;
    let (relay, ada, laptop) = (one.relay().await, one.user("ada").await, two.device("ada").await);
    let mut pushes = one.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    let mut host = one.host(&ada, "desk").await;
    let (first, _) = two.connect(&laptop, &mut host).await;
    let renewed = two.renew(&laptop, first.jti).await.unwrap();
    assert_eq!(grant(&mut host).await.jti, renewed.jti);

    two.revoke(first.jti).await.unwrap();
    assert!(
        matches!(next(&mut pushes).await, RelayPush::Revoked(list) if list.sessions[0].session_id == first.session_id)
    );
    assert!(matches!(next(&mut host).await, Signal::Ended { .. }));
    two.logout(&ada).await.unwrap();
    closed(&mut host).await;

    let mut socket = one.socket(&laptop).await;
    two.switch("lockdown", json!({"enabled": true})).await.unwrap();
    closed(&mut socket).await;
    assert_eq!(refusal(one.me(&laptop.access_token).await), "503 lockdown");
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_relay_is_sent_to_pull_when_news_was_too_long_or_may_have_been_missed() {
    let one = World::with(|settings| {
        (settings.limits.leases_per_minute, settings.limits.api_per_minute) = (200, 200)
    })
    .await;
    let two = one.replica().await;
    let (relay, ada) = (one.relay().await, one.user("ada").await);
    let mut host = one.host(&ada, "desk").await;
    for _ in 0..100 {
        one.connect(&ada, &mut host).await;
    }
    let mut pushes = one.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    two.impose("user", ada.user_id).await;
    closed(&mut pushes).await;
    assert_eq!(one.revocations(&relay).await.len(), 100);

    let mut pushes = one.link.socket("/v1/relays/ws", &relay.token).await.unwrap();
    let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid != pg_backend_pid()";
    one.db().await.execute(cut).await.unwrap();
    closed(&mut pushes).await;
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn the_login_and_lease_limits_hold_across_replicas() {
    let one = World::with(|settings| {
        (settings.limits.auth_per_minute, settings.limits.leases_per_minute) = (2, 1)
    })
    .await;
    let two = one.replica().await;
    let (_relay, ada) = (one.relay().await, one.user("ada").await);
    let mut host = one.host(&ada, "desk").await;
    assert_eq!(refusal(two.login(&login("ada")).await), "429 rate_limited");
    one.connect(&ada, &mut host).await;
    assert_eq!(refusal(two.ask(&ada, "desk").await), "429 rate_limited");
    one.clock.advance(MINUTE);
    two.device("ada").await;
    two.connect(&ada, &mut host).await;
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn what_works_once_works_once_in_a_race_between_replicas() {
    let one = World::new().await;
    let two = one.replica().await;
    let ada = one.user("ada").await;
    let factor = one.add_factor(&ada).await;
    one.clock.advance(MINUTE);
    let code = factor.totp.generate(one.clock.now().as_millis() as u64 / 1000).to_string();
    for code in [code.into(), factor.recovery_codes[0].clone()] {
        let request = Login { totp_code: Some(code), ..login("ada") };
        let (first, second) = tokio::join!(one.login(&request), two.login(&request));
        assert!(first.is_ok() != second.is_ok());
    }
    let (first, second) = tokio::join!(one.refresh(&ada), two.refresh(&ada));
    assert!(first.is_ok() != second.is_ok());
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_scheduled_job_runs_on_one_replica_only() {
    let one = World::new().await;
    let ran_at =
        async || one.column("SELECT CAST(ran_at AS TEXT) FROM jobs WHERE name = 'sweep'").await;
    let first = ran_at().await;
    one.replica().await.master.shutdown().await;
    assert_eq!(ran_at().await, first);
    one.clock.advance(5 * MINUTE);
    one.replica().await.master.shutdown().await;
    assert_ne!(ran_at().await, first);
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn a_host_on_a_dead_replica_is_offline_and_its_name_is_free() {
    let one = World::new().await;
    let ada = one.user("ada").await;
    let dead = "INSERT INTO replicas SELECT id, 1 FROM users; INSERT INTO hosts SELECT user_id, 'desk', id, user_id, user_id, 0 FROM devices";
    one.db().await.execute(dead).await.unwrap();
    let more = "INSERT INTO hosts SELECT user_id, 'h' || n, id, gen_random_uuid(), user_id, 0 FROM devices, generate_series(1, 255) AS n";
    one.db().await.execute(more).await.unwrap();
    assert_eq!(refusal(one.ask(&ada, "desk").await), "409 host_offline");
    let _host = one.host(&one.device("ada").await, "desk").await;
    // A replica that starts leaves the others' hosts alone.
    assert_eq!(refusal(one.replica().await.ask(&ada, "desk").await), "503 no_relay");
}
