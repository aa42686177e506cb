//! Hosts, their names and their consent.

use serde_json::json;
use wavry_protocol::api::{DeviceMessage, Signal};
use wavry_protocol::{NoiseKey, Role};

use crate::world::*;

#[tokio::test]
async fn a_host_is_reached_only_from_its_own_account() {
    let world = World::new().await;
    world.relay().await;
    let (ada, eve) = (world.user("ada").await, world.user("eve").await);
    let mut host = world.host(&ada, "Desk").await;
    assert_eq!(refusal(world.ask(&eve, "desk").await), "404 unknown_host");
    let _same_name = world.host(&eve, "desk").await;
    let (granted, _) = world.connect(&world.device("ada").await, &mut host).await;
    assert_eq!(Some(granted.peer.device_id), ada.device_id);

    drop(host);
    let online =
        async || world.column("SELECT name_key FROM hosts WHERE socket_id != ''").await.len();
    until(1, online).await;
    assert_eq!(refusal(world.ask(&ada, " DESK ").await), "409 host_offline");
}

#[tokio::test]
async fn a_name_that_is_online_goes_only_to_the_same_device() {
    let world = World::new().await;
    world.relay().await;
    let (desk, laptop) = (world.user("ada").await, world.device("ada").await);
    let mut old = world.host(&desk, "desk").await;
    let mut rival = world.socket(&laptop).await;
    assert_eq!(claim(&mut rival, "DESK").await, Err("host_name_taken".into()));

    let mut new = world.host(&desk, "desk").await;
    assert!(matches!(next(&mut old).await, Signal::Error(p) if p.code == "host_replaced"));
    old.send(&"x".repeat(5000)).await.unwrap();
    closed(&mut old).await;
    world.connect(&laptop, &mut new).await;

    assert_eq!(claim(&mut new, "studio").await, Ok(()));
    assert_eq!(claim(&mut rival, "desk").await, Ok(()));
}

#[tokio::test]
async fn only_the_hosts_own_consent_counts() {
    let world = World::new().await;
    world.relay().await;
    world.register("ada", None).await.unwrap();
    world.register("eve", None).await.unwrap();
    let device = login("ada");
    let (desk, laptop) = (world.login(&device).await.unwrap(), world.device("ada").await);
    let mut same_key = login("eve");
    same_key.device = device.device;
    let eve = world.login(&same_key).await.unwrap();
    assert_eq!(eve.device_id, desk.device_id);

    let mut host = world.host(&desk, "desk").await;
    let (answer, ()) = tokio::join!(world.ask(&laptop, "desk"), async {
        let (session_id, session_key) = (offer(&mut host).await, NoiseKey::from_bytes([9; 32]));
        for other in [&laptop, &eve] {
            let mut socket = world.socket(other).await;
            socket
                .send(&DeviceMessage::Consent {
                    session_id,
                    session_key,
                    vantage: Default::default(),
                })
                .await
                .unwrap();
            // Its answer shows that the consent before it has been dealt with.
            assert_eq!(claim(&mut socket, "").await, Err("invalid_host_name".into()));
        }
        host.send(&DeviceMessage::Refuse { session_id, distrusted: false }).await.unwrap();
    });
    assert_eq!(refusal(answer), "403 host_refused");
}

#[tokio::test]
async fn a_host_that_does_not_answer_times_out() {
    let world = World::with(|s| s.consent_timeout_secs = 1).await;
    world.relay().await;
    let ada = world.user("ada").await;
    let _host = world.host(&ada, "desk").await;
    assert_eq!(refusal(world.ask(&ada, "desk").await), "504 host_timeout");
    assert!(world.column("SELECT id FROM sessions").await.is_empty());
}

#[tokio::test]
async fn one_device_can_be_both_peers_on_several_sockets() {
    let world = World::new().await;
    world.relay().await;
    let ada = world.user("ada").await;
    let (mut other, mut host) = (world.socket(&ada).await, world.host(&ada, "desk").await);
    let (first, _) = world.connect(&ada, &mut host).await;
    assert_eq!(grant(&mut other).await.role, Role::Host, "the offer went to the host's socket");

    assert_eq!(world.renew(&ada, first.jti).await.unwrap().role, Role::Client);
    world.close(&ada, first.jti).await.unwrap();
    for socket in [&mut other, &mut host] {
        assert_eq!([grant(socket).await.role, grant(socket).await.role], Role::BOTH);
        assert!(matches!(next(socket).await, Signal::Ended { .. }));
    }
    // A second `Ended` would come before this offer.
    world.connect(&ada, &mut host).await;
}

#[tokio::test]
async fn a_device_holds_at_most_sixteen_sockets() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let mut sockets = Vec::new();
    for _ in 0..16 {
        sockets.push(world.socket(&ada).await);
    }
    let one_more = async || world.link.socket("/v1/ws", &ada.access_token).await;
    assert_eq!(refusal(one_more().await), "429 too_many_sockets");
    sockets.pop();
    until(true, async || one_more().await.is_ok()).await;
}

#[tokio::test]
async fn a_message_that_cannot_be_read_is_refused_and_the_socket_lives() {
    let world = World::new().await;
    let mut socket = world.socket(&world.user("ada").await).await;
    for message in [json!(7), json!({ "type": "dance" }), json!({ "type": "host", "name": 7 })] {
        socket.send(&message).await.unwrap();
        assert!(matches!(next(&mut socket).await, Signal::Error(p) if p.code == "invalid_message"));
    }
    assert_eq!(claim(&mut socket, "desk").await, Ok(()));
}

#[tokio::test]
async fn a_socket_outlives_its_access_token() {
    let world = World::new().await;
    let mut socket = world.host(&world.user("ada").await, "desk").await;
    world.clock.advance(2 * HOUR);
    world.relay().await;
    world.connect(&world.device("ada").await, &mut socket).await;
}

#[tokio::test]
async fn a_socket_ends_when_its_login_expires() {
    let world = World::with(|s| s.ping_interval_secs = 1).await;
    let mut socket = world.host(&world.user("ada").await, "desk").await;
    world.clock.advance(30 * DAY);
    closed(&mut socket).await;
}

#[tokio::test]
async fn a_host_that_answers_no_ping_goes_offline() {
    let world = World::with(|s| s.ping_interval_secs = 1).await;
    let _unread = world.host(&world.user("ada").await, "desk").await;
    let online =
        async || world.column("SELECT name_key FROM hosts WHERE socket_id != ''").await.len();
    until(0, online).await;
}

#[tokio::test]
async fn reports_of_a_copy_are_limited() {
    let world = World::new().await;
    let mut socket = world.socket(&world.user("ada").await).await;
    for sent in 0..500 {
        socket.send(&DeviceMessage::Copied).await.unwrap();
        match next(&mut socket).await {
            Signal::Error(problem) if problem.code == "device_copied" => {}
            Signal::Error(problem) if problem.code == "rate_limited" && sent > 0 => return,
            other => panic!("{other:?}"),
        }
    }
    panic!("every report was taken");
}
