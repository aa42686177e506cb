//! The relay that a peer which needs TCP is given.

use wavry_master::Settings;

use super::*;

const TCP: &str = "?tcp=true";

fn many_leases(settings: &mut Settings) {
    (settings.limits.leases_per_minute, settings.max_sessions_per_user) = (100, 100);
}

impl World {
    /// A volunteer, as it is once sessions through its UDP and its TCP have worked.
    async fn tcp_volunteer(&self) -> Relay {
        let relay = self.volunteer().await;
        let route =
            json!({ "noise_key": relay_info().noise_key, "address": ":443", "ip": "127.0.0.1" });
        let trials = json!([{ "route": route, "worked_at": self.clock.now(), "failed": false }]);
        let stored = json!({ "advertised": tcp(":443"), "trials": trials });
        let insert = sqlx::query("INSERT INTO relay_fallbacks VALUES ($1, $2)");
        let insert = insert.bind(relay.id.to_string()).bind(stored.to_string());
        insert.execute(&mut self.db().await).await.unwrap();
        relay
    }

    /// Ada's first grant for a session with her own desk.
    async fn session(&self, ada: &Tokens, query: &str) -> Value {
        let mut host = self.host(ada, "desk").await;
        let [grant, _] = self.open(ada, ("desk", &mut host), query, None).await;
        grant
    }
}

#[tokio::test]
async fn either_peers_need_for_tcp_gets_a_relay_with_it_or_else_any() {
    let world = World::with(many_leases).await;
    let (_, _, ada) = (world.relay().await, world.relay().await, world.user("ada").await);
    let mut host = world.host(&world.device("ada").await, "desk").await;
    let [grant, _] = world.open(&ada, ("desk", &mut host), TCP, Some(true)).await;
    assert_eq!(grant.get("fallbacks"), None);

    let with_tcp = world.relay_with(tcp(":443")).await;
    for (query, consent, needs) in
        [(TCP, None, true), ("", Some(true), true), ("?tcp=false", Some(false), false)]
    {
        let mut always = true;
        for _ in 0..16 {
            let [grant, _] = world.open(&ada, ("desk", &mut host), query, consent).await;
            always &= relay_of(&grant) == with_tcp.id;
        }
        assert_eq!(always, needs, "{query} {consent:?}");
    }
    let mut full = heartbeat(&relay_info(), tcp(":443"));
    full["sessions"] = json!(100);
    world.send_beat(&with_tcp, &full).await.unwrap();
    let [grant, _] = world.open(&ada, ("desk", &mut host), TCP, None).await;
    assert_ne!(relay_of(&grant), with_tcp.id);
}

#[tokio::test]
async fn a_need_for_tcp_puts_no_session_on_a_volunteer_that_would_not_go_there() {
    let world = World::with(many_leases).await;
    let (enrolled, volunteer) = (world.relay().await, world.tcp_volunteer().await);
    let (ada, bob) = (world.user("ada").await, world.user("bob").await);
    let mut host = world.host(&ada, "desk").await;
    let share = json!({ "host": "desk", "username": "bob" });
    let request = world.link.post("/v1/shares").bearer(&ada.access_token).json(&share);
    request.send::<Value>().await.unwrap();
    let mut grants = Vec::new();
    for query in ["?tcp=true&relay_only=true", TCP] {
        let [grant, _] = world.open(&bob, ("ada/desk", &mut host), query, Some(true)).await;
        grants.push(grant);
    }
    for grant in &grants {
        let next = world.renew_with(&bob, grant, TCP, true).await;
        assert_eq!([grant, &next].map(relay_of), [enrolled.id; 2]);
    }
    let own = world.session(&ada, TCP).await;
    assert_eq!((relay_of(&own), &own["fallbacks"]), (volunteer.id, &tcp(":443")));

    // Nor is the volunteer's TCP a reason to leave the only TCP that the session may use.
    world.send_beat(&enrolled, &heartbeat(&relay_info(), tcp(":443"))).await.unwrap();
    world.relay().await;
    assert_eq!(relay_of(&world.renew_with(&bob, &grants[0], TCP, true).await), enrolled.id);
}

#[tokio::test]
async fn a_session_that_leaves_prefers_an_untried_relay_and_then_one_with_tcp() {
    let world = World::with(many_leases).await;
    let with_tcp = [world.relay_with(tcp(":443")).await, world.relay_with(tcp(":444")).await];
    let (_, _, ada) = (world.relay().await, world.relay().await, world.user("ada").await);
    for _ in 0..4 {
        let mut grant = world.session(&ada, TCP).await;
        let mut visited = vec![relay_of(&grant)];
        for _ in 0..5 {
            grant = world.renew_with(&ada, &grant, TCP, true).await;
            visited.push(relay_of(&grant));
        }
        let has_tcp = visited.iter().map(|id| with_tcp.iter().any(|relay| relay.id == *id));
        assert_eq!(has_tcp.collect::<Vec<_>>(), [true, true, false, false, true, true]);
        assert!(visited.windows(2).all(|pair| pair[0] != pair[1]));
    }
}

#[tokio::test]
async fn a_need_for_tcp_alone_moves_nothing_and_keeps_a_session_on_the_only_relay_with_it() {
    let world = World::new().await;
    let (plain, ada) = (world.relay().await, world.user("ada").await);
    let mut grant = world.session(&ada, "").await;
    let with_tcp = world.relay_with(tcp(":443")).await;
    for (query, leaves, expected) in [
        (TCP, false, &plain),
        (TCP, true, &with_tcp),
        (TCP, true, &with_tcp),
        ("", true, &plain),
        (TCP, true, &with_tcp),
    ] {
        grant = world.renew_with(&ada, &grant, query, leaves).await;
        assert_eq!(relay_of(&grant), expected.id, "{query} {leaves}");
    }
    let mut draining = heartbeat(&relay_info(), tcp(":443"));
    draining["draining"] = json!(true);
    world.send_beat(&with_tcp, &draining).await.unwrap();
    assert_eq!(relay_of(&world.renew_with(&ada, &grant, TCP, true).await), plain.id);
}

#[tokio::test]
async fn both_ends_may_ask_to_move_at_once_twice_in_a_row() {
    let world = World::new().await;
    for _ in 0..3 {
        world.relay_with(tcp(":443")).await;
    }
    let (ada, desk) = (world.user("ada").await, world.device("ada").await);
    let mut host = world.host(&desk, "desk").await;
    let [first, _] = world.open(&ada, ("desk", &mut host), "", None).await;
    let mut grant = first;
    // Both have just renewed as they do in any case.
    for (generation, leaves) in [(2, false), (3, true), (4, true)] {
        let ask = |who, query| world.renew_with(who, &grant, query, leaves);
        let (one, other) = tokio::join!(ask(&ada, TCP), ask(&desk, ""));
        assert_eq!((&one["jti"], &one["generation"]), (&other["jti"], &json!(generation)));
        assert_eq!(relay_of(&one) != relay_of(&grant), leaves);
        grant = one;
    }
}
