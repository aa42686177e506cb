//! What changes under load: leases share commits, and the list of relays is kept for a moment.

use futures_util::future::join_all;
use sqlx::Executor;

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
async fn a_relay_on_a_kept_list_gets_no_session_once_it_is_banned_quarantined_or_draining() {
    for change in [
        None,
        Some("UPDATE relays SET state = 'quarantined' WHERE sessions = 0"),
        Some("UPDATE relays SET draining = 1 WHERE sessions = 0"),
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
