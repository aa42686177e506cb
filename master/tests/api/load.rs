//! What changes under load: leases share commits, and the list of relays is kept for a moment.

use futures_util::future::join_all;
use sqlx::{Connection, Executor};

use crate::world::*;

impl World {
    /// Adds so many relays with no room that the master keeps its list.
    async fn crowd(&self) {
        let copies = "WITH RECURSIVE counter (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < 120)
            INSERT INTO relays (id, state, enrolled, source, noise_key, addresses, version,
                max_sessions, max_bandwidth_mbps, sessions, draining, created_at, heard_at, standing,
                verified, flags, cleared)
            SELECT substr(id, 1, 20) || (1000 + n) || substr(id, 25), state, 1, source, noise_key,
                addresses, version, 1, 1, 1, 0, created_at, heard_at, standing, verified, flags, 0
            FROM counter, (SELECT * FROM relays LIMIT 1) AS model";
        self.db().await.execute(copies).await.unwrap();
    }
}

#[tokio::test]
async fn a_relay_on_a_kept_list_gets_no_session_once_it_is_banned_quarantined_draining_or_silent() {
    for change in [
        None,
        Some("UPDATE relays SET state = 'quarantined' WHERE sessions = 0"),
        Some("UPDATE relays SET draining = 1 WHERE sessions = 0"),
        Some("UPDATE relays SET heard_at = 0 WHERE sessions = 0"),
    ] {
        let world = World::new().await;
        let (relay, ada) = (world.relay().await, world.user("ada").await);
        world.crowd().await;
        let mut host = world.host(&ada, "desk").await;
        let (answer, ()) = tokio::join!(world.ask(&ada, "desk"), async {
            // The list was read before the offer was made.
            let session_id = offer(&mut host).await;
            match change {
                Some(change) => drop(world.db().await.execute(change).await.unwrap()),
                None => drop(world.impose("relay", relay.id).await),
            }
            consent_to(&mut host, session_id).await;
        });
        assert_eq!(refusal(answer), "503 no_relay", "{change:?}");
    }
}

#[tokio::test]
async fn sessions_count_against_a_relays_room_while_the_list_is_kept() {
    let world = World::new().await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    world.db().await.execute("UPDATE relays SET max_sessions = 2").await.unwrap();
    world.crowd().await;
    let mut host = world.host(&ada, "desk").await;
    for _ in 0..2 {
        world.connect(&ada, &mut host).await;
    }
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 no_relay");
}

#[tokio::test]
async fn renewals_made_at_once_give_each_session_one_new_lease_and_one_record() {
    let world = World::new().await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    let (mut host, mut firsts) = (world.host(&ada, "desk").await, Vec::new());
    for _ in 0..5 {
        firsts.push(world.connect(&ada, &mut host).await.0);
    }
    let renewals = firsts.iter().flat_map(|first| [(); 6].map(|()| world.renew(&ada, first.jti)));
    let grants: Vec<_> = join_all(renewals).await.into_iter().map(Result::unwrap).collect();
    for (first, grants) in firsts.iter().zip(grants.chunks(6)) {
        for grant in grants {
            assert_eq!((grant.session_id, grant.generation), (first.session_id, 2));
            assert_eq!(grant.jti, grants[0].jti);
        }
    }
    assert_eq!(world.column("SELECT jti FROM leases").await.len(), 10);
    assert_eq!(
        world.column("SELECT event FROM audit WHERE event = 'lease_renewed'").await.len(),
        5
    );
}

#[tokio::test]
async fn a_relay_on_a_kept_list_is_handed_out_at_its_new_address() {
    let world = World::new().await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    world.crowd().await;
    let mut host = world.host(&ada, "desk").await;
    world.connect(&ada, &mut host).await;
    world.db().await.execute(r#"UPDATE relays SET addresses = '["192.0.2.9:9"]'"#).await.unwrap();
    assert_eq!(world.connect(&ada, &mut host).await.0.relay.addresses, ["192.0.2.9:9"]);
}

#[tokio::test]
async fn of_sessions_consented_to_at_once_a_relay_gets_only_those_that_it_has_room_for() {
    let world = World::new().await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    world.db().await.execute("UPDATE relays SET max_sessions = 2").await.unwrap();
    let mut host = world.host(&ada, "desk").await;
    let (answers, ()) = tokio::join!(join_all([(); 6].map(|()| world.ask(&ada, "desk"))), async {
        let mut offers = Vec::new();
        for _ in 0..6 {
            offers.push(offer(&mut host).await);
        }
        for session_id in offers {
            consent_to(&mut host, session_id).await;
        }
    });
    assert_eq!(answers.into_iter().flatten().count(), 2);
}

#[tokio::test]
async fn a_login_or_device_that_ends_while_the_host_decides_gets_no_lease_and_fails_no_other() {
    for (change, expected) in [
        ("DELETE FROM logins WHERE id = $1", "401 invalid_token"),
        (
            "DELETE FROM devices WHERE id IN (SELECT device_id FROM logins WHERE id = $1)",
            "403 device_revoked",
        ),
    ] {
        let world = World::new().await;
        let (_, ada, laptop) =
            (world.relay().await, world.user("ada").await, world.device("ada").await);
        let mut host = world.host(&ada, "desk").await;
        let (kept, ended, ()) =
            tokio::join!(world.ask(&ada, "desk"), world.ask(&laptop, "desk"), async {
                let offers = [offer(&mut host).await, offer(&mut host).await];
                sqlx::query(change)
                    .bind(laptop.login_id.to_string())
                    .execute(&mut world.db().await)
                    .await
                    .unwrap();
                for session_id in offers {
                    consent_to(&mut host, session_id).await;
                }
            });
        kept.unwrap();
        assert_eq!(refusal(ended), expected);
    }
}

#[tokio::test]
async fn a_renewal_that_was_decided_just_before_a_revocation_is_not_issued() {
    let world = World::with(|s| s.signatures = wavry_master::Signatures::Optional).await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    let (first, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let mut db = world.db().await;
    let mut revocation = db.begin().await.unwrap();
    if revocation.backend_name() != "SQLite" {
        revocation.execute("SELECT pg_advisory_xact_lock(512736260729)").await.unwrap();
    }
    revocation.execute("UPDATE sessions SET state = 'revoked'").await.unwrap();
    // Unsigned, since on SQLite a nonce would wait for the lock before anything was decided.
    let renewal = browser().post(world.url(&format!("/v1/leases/{}/renew", first.jti)));
    let (answer, ()) = tokio::join!(renewal.bearer_auth(ada.access_token.expose()).send(), async {
        // Too short a wait would only let the renewal see the revocation sooner.
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        revocation.commit().await.unwrap();
    });
    assert!(answer.unwrap().text().await.unwrap().contains("lease_revoked"));
}
