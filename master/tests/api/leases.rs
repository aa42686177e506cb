//! Issuing, renewing, closing and revoking.

use std::time::Duration;

use wavry_link::Socket;
use wavry_protocol::api::*;
use wavry_protocol::lease::{Lease, MAX_SKEW, UnverifiedLease};
use wavry_protocol::{Jti, KeyDocument, KeyStatus, NoiseKey, Role};

use crate::world::*;

/// A session that has just begun, with a socket open on each side.
struct Pair {
    relay: Relay,
    client: Tokens,
    host: Tokens,
    sockets: [Socket; 2],
    first: Grant,
}

impl Pair {
    async fn new(world: &World) -> Self {
        let relay = world.relay().await;
        let (client, host) = (world.user("ada").await, world.device("ada").await);
        let mut sockets = [world.socket(&client).await, world.host(&host, "desk").await];
        let (first, _) = world.connect(&client, &mut sockets[1]).await;
        Self { relay, client, host, sockets, first }
    }

    async fn both_hear_the_end(&mut self, reason: EndReason) {
        let ended = Signal::Ended { session_id: self.first.session_id, reason };
        for socket in &mut self.sockets {
            assert_eq!(next::<Signal>(socket).await, ended);
        }
    }
}

/// Checks a lease as a relay would.
pub(crate) async fn claims(world: &World, grant: &Grant) -> Lease {
    let document: KeyDocument = world.link.get(KEY_DOCUMENT_PATH).send().await.unwrap();
    document.verify(&world.master.root_key(), 1).unwrap();
    let token = UnverifiedLease::parse(grant.lease.expose()).unwrap();
    let key = document.signing_keys.iter().find(|key| key.kid == *token.kid()).unwrap();
    assert_eq!(key.status, KeyStatus::Active);
    token.verify(&key.public_key).unwrap()
}

#[tokio::test]
async fn both_peers_get_one_lease_that_binds_their_keys_and_the_relay() {
    let world =
        World::with(|s| (s.lease_life_secs, s.hard_kbps, s.seq_window) = (120, 900, 64)).await;
    let relay = world.relay().await;
    let (client, host) = (world.user("ada").await, world.device("ada").await);
    let (ours, theirs) = world.connect(&client, &mut world.host(&host, "desk").await).await;

    assert_eq!((&ours.lease, ours.generation), (&theirs.lease, 1));
    assert_eq!([ours.role, theirs.role], Role::BOTH);
    assert_eq!(
        [theirs.peer.device_id, ours.peer.device_id].map(Some),
        [client.device_id, host.device_id]
    );
    assert_eq!(ours.relay.noise_key, relay_info().noise_key);
    let lease = claims(&world, &ours).await;
    assert_eq!((lease.jti, lease.session_id), (ours.jti, ours.session_id));
    assert_eq!((lease.peers, lease.relay_id), ([CLIENT_KEY, HOST_KEY], relay.id));
    assert_eq!(lease.exp.since(lease.iat), 2 * MINUTE);
    assert_eq!(
        (lease.soft_kbps.get(), lease.hard_kbps.get(), lease.seq_window.get()),
        (900, 900, 64)
    );
    assert_eq!(world.metric("sessions_active").await, 1.0);
}

#[tokio::test]
async fn either_peer_renews_and_both_are_sent_the_new_lease() {
    let world = World::new().await;
    let mut pair = Pair::new(&world).await;
    let mut last = pair.first.clone();
    for (who, role) in [(&pair.host, Role::Host), (&pair.client, Role::Client)] {
        let renewed = world.renew(who, last.jti).await.unwrap();
        assert_eq!((renewed.role, renewed.generation), (role, last.generation + 1));
        assert!(claims(&world, &renewed).await.exp > claims(&world, &last).await.exp);
        for (socket, role) in pair.sockets.iter_mut().zip(Role::BOTH) {
            let pushed = grant(socket).await;
            assert_eq!((pushed.role, &pushed.lease), (role, &renewed.lease));
        }
        last = renewed;
    }
}

#[tokio::test]
async fn an_older_lease_gets_the_newest_until_that_is_due_itself() {
    let world = World::new().await;
    let Pair { client, host, first, .. } = Pair::new(&world).await;
    let (ours, theirs) =
        tokio::join!(world.renew(&client, first.jti), world.renew(&host, first.jti));
    let (ours, theirs) = (ours.unwrap(), theirs.unwrap());
    assert_eq!((&ours.lease, ours.generation), (&theirs.lease, 2));
    world.clock.advance(4 * MINUTE);
    assert_eq!(world.renew(&client, first.jti).await.unwrap().generation, 3);
}

#[tokio::test]
async fn a_renewal_stays_on_its_relay_and_follows_its_address() {
    let world = World::new().await;
    let Pair { relay, client, first, .. } = Pair::new(&world).await;
    let (addresses, noise_key) =
        (vec!["relay.example:9".to_owned()], NoiseKey::from_bytes([9; 32]));
    let moved = RelayInfo { addresses: addresses.clone(), noise_key, ..relay_info() };
    world.beat(&relay, |report| report.info = moved).await.unwrap();
    world.relay().await;
    let renewed = world.renew(&client, first.jti).await.unwrap();
    assert_eq!(renewed.relay, RelayContact { relay_id: relay.id, noise_key, addresses });
}

#[tokio::test]
async fn a_lease_renews_across_a_restart_and_for_a_day_after_it_ends() {
    let world = World::new().await;
    let Pair { client, first, .. } = Pair::new(&world).await;
    world.clock.advance(DAY);
    let world = world.restart().await;
    let client = world.refresh(&client).await.unwrap();
    let second = world.renew(&client, first.jti).await.unwrap();

    world.clock.advance(DAY + 5 * MINUTE);
    let client = world.refresh(&client).await.unwrap();
    assert_eq!(refusal(world.renew(&client, second.jti).await), "410 session_ended");
}

#[tokio::test]
async fn only_a_sessions_two_devices_can_renew_or_close_it() {
    let world = World::new().await;
    let Pair { client, first, .. } = Pair::new(&world).await;
    let mut same_key = login("eve");
    let key = &world.column("SELECT noise_key FROM devices ORDER BY seen_at").await[0];
    same_key.device.as_mut().unwrap().noise_key = key.parse().unwrap();
    world.register("eve", None).await.unwrap();
    for stranger in [world.login(&same_key).await.unwrap(), world.device("ada").await] {
        assert_eq!(refusal(world.renew(&stranger, first.jti).await), "404 unknown_lease");
        assert_eq!(refusal(world.close(&stranger, first.jti).await), "404 unknown_lease");
    }
    assert_eq!(refusal(world.renew(&client, Jti::random()).await), "404 unknown_lease");
    assert_eq!(refusal(world.revoke(Jti::random()).await), "404 unknown_lease");
    world.renew(&client, first.jti).await.unwrap();
}

#[tokio::test]
async fn closing_tells_both_peers_and_not_the_relay() {
    let world = World::new().await;
    let mut pair = Pair::new(&world).await;
    world.close(&pair.host, pair.first.jti).await.unwrap();
    pair.both_hear_the_end(EndReason::Closed).await;
    assert_eq!(refusal(world.renew(&pair.client, pair.first.jti).await), "410 session_ended");
    assert_eq!(world.revocations(&pair.relay).await, []);

    world.revoke(pair.first.jti).await.unwrap();
    assert_eq!(world.revocations(&pair.relay).await.len(), 1);
}

#[tokio::test]
async fn revoking_any_lease_ends_its_session_everywhere() {
    let world = World::new().await;
    let mut pair = Pair::new(&world).await;
    let bystander = world.relay().await;
    world.clock.advance(4 * MINUTE);
    let newest = world.renew(&pair.client, pair.first.jti).await.unwrap();
    for socket in &mut pair.sockets {
        grant(socket).await;
    }
    let mut push = world.link.socket("/v1/relays/ws", &pair.relay.token).await.unwrap();

    world.revoke(pair.first.jti).await.unwrap();
    let exp = claims(&world, &newest).await.exp;
    let sessions = vec![RevokedSession { session_id: newest.session_id, exp }];
    let pushed = RelayPush::Revoked(Revocations { sessions: sessions.clone(), kids: vec![] });
    assert_eq!(next::<RelayPush>(&mut push).await, pushed);
    pair.both_hear_the_end(EndReason::Revoked).await;
    assert_eq!(world.revocations(&bystander).await, []);

    world.close(&pair.client, newest.jti).await.unwrap();
    world.revoke(newest.jti).await.unwrap();
    assert_eq!(refusal(world.renew(&pair.host, newest.jti).await), "403 lease_revoked");

    world.clock.advance(exp.since(world.clock.now()));
    let world = world.restart().await;
    assert_eq!(world.revocations(&pair.relay).await, sessions);
    world.clock.advance(MAX_SKEW + Duration::from_secs(1));
    assert_eq!(world.revocations(&pair.relay).await, []);
}

#[tokio::test]
async fn new_sessions_are_limited_per_user_and_failed_look_ups_are_free() {
    let mut world = World::new().await;
    let Pair { client, host, sockets: [_, mut desk], .. } = Pair::new(&world).await;
    world.reload(|s| (s.limits.leases_per_minute, s.max_sessions_per_user) = (1, 3));
    assert_eq!(refusal(world.ask(&client, "nowhere").await), "404 unknown_host");
    world.connect(&client, &mut desk).await;
    assert_eq!(refusal(world.ask(&host, "desk").await), "429 rate_limited");

    world.reload(|s| s.limits.leases_per_minute = 10);
    world.connect(&client, &mut desk).await;
    assert_eq!(refusal(world.ask(&client, "desk").await), "403 too_many_sessions");
}

#[tokio::test]
async fn renewals_are_limited_per_session_and_not_per_user() {
    let mut world = World::new().await;
    let Pair { client, first, sockets: [_, mut desk], .. } = Pair::new(&world).await;
    let (second, _) = world.connect(&client, &mut desk).await;
    world.reload(|s| (s.limits.renewals_per_minute, s.limits.api_per_minute) = (1, 1));
    world.me(&client.access_token).await.unwrap();
    let renewed = world.renew(&client, first.jti).await.unwrap();
    assert_eq!(refusal(world.renew(&client, renewed.jti).await), "429 rate_limited");
    world.renew(&client, second.jti).await.unwrap();
}
