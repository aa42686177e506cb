//! The client library's streams, through the relay's binary.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use wavry_client::session::MAX_DATAGRAM;
use wavry_client::{Ending, Error};
use wavry_protocol::NoiseSecret;

use crate::deployment::{Deployment, get_through, soon};
use crate::tap::{OUTSIDE_IP, Tap};

#[tokio::test(flavor = "multi_thread")]
async fn datagrams_of_any_size_cross_singly_and_in_batches() {
    let mut deployment = Deployment::start().await;
    let (client, host) = deployment.connect().await;
    assert_eq!(
        (client.peer().device_id, host.peer().device_id),
        (deployment.host.device().id(), deployment.client.device().id())
    );
    assert!(matches!(client.send(&[0; MAX_DATAGRAM + 1]).await, Err(Error::TooLarge(_))));
    for len in [0, 1, 1139, 1472, MAX_DATAGRAM] {
        client.send(&vec![len as u8; len]).await.unwrap();
        assert_eq!(soon(host.recv()).await.unwrap(), vec![len as u8; len]);
    }

    // A keyframe: 200 KB back to back.
    let (sent, mut received): (Vec<_>, _) = ((0..200).map(|n| [n; 1000]).collect(), Vec::new());
    host.send_batch(&sent).await.unwrap();
    while received.len() < sent.len() {
        soon(client.recv_batch(&mut received)).await.unwrap();
    }
    assert!(received.iter().map(|datagram| &datagram[..]).eq(&sent));
    for series in ["gro_packets_total", "gso_packets_total"] {
        assert!(deployment.relay.metric(series) > 0.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_sent_before_closing_arrives_and_the_relay_is_freed() {
    let mut deployment = Deployment::start().await;
    let (client, host) = deployment.connect().await;
    let jti = client.jti();
    client.send(b"last words").await.unwrap();
    client.close().await;
    assert_eq!(soon(host.recv()).await.unwrap(), "last words");
    assert!(matches!(soon(host.recv()).await, Err(Error::Ended(Ending::Closed))));
    deployment.relay.metric_becomes("sessions_active", 0.0);
    soon(async { while deployment.client.renew_lease(jti).await.is_ok() {} }).await;
    assert_eq!(deployment.client.renew_lease(jti).await.unwrap_err().code(), Some("session_ended"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_can_refuse_and_a_device_can_reach_itself() {
    let mut deployment = Deployment::start().await;
    let (refused, ()) = tokio::join!(deployment.client.connect("workstation"), async {
        drop(deployment.listener.offer().await.unwrap())
    });
    assert_eq!(refused.unwrap_err().code(), Some("host_refused"));
    assert_eq!(deployment.client.connect("nobody").await.unwrap_err().code(), Some("unknown_host"));
    assert_eq!(
        deployment.client.host("workstation").await.err().unwrap().code(),
        Some("host_name_taken")
    );

    deployment.client = deployment.host.clone();
    let (client, host) = deployment.connect().await;
    get_through(&client, &host).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_packet_is_lost_across_several_renewals() {
    let mut deployment =
        Deployment::prepare(|settings| settings.lease_life_secs = 1).await.with_relay("");
    let (client, host) = deployment.connect().await;
    let (first, mut number) = (client.jti(), 0_u64);
    while [&client, &host].iter().any(|end| end.stats().renewals < 4 || end.stats().bindings < 5) {
        for (from, to) in [(&client, &host), (&host, &client)] {
            number += 1;
            from.send(&number.to_be_bytes()).await.unwrap();
            assert_eq!(soon(to.recv()).await.unwrap(), number.to_be_bytes()[..]);
        }
    }
    assert_ne!(client.jti(), first);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_comes_back_after_the_relay_is_killed_even_with_the_master_away() {
    let mut deployment = Deployment::start().await;
    let (client, host) = deployment.connect().await;
    for master_away in [false, true] {
        if master_away {
            deployment.stop_master().await;
        }
        get_through(&host, &client).await;
        let began = Instant::now();
        deployment.relay.start();
        get_through(&host, &client).await;
        println!("back after {:?}", began.elapsed());
    }
    assert!(client.stats().bindings >= 3 && deployment.relay.get("/readyz").0 == 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_survives_new_ports_at_the_nat_and_a_new_socket() {
    let deployment = Deployment::prepare(|_| {}).await;
    let tap = Tap::start(deployment.relay_address).await;
    let mut deployment = deployment.with_relay(&format!("advertise = '{}'", tap.address));
    let (client, host) = deployment.connect().await;
    tap.forget_mappings();
    get_through(&client, &host).await;
    client.rebind().unwrap();
    get_through(&host, &client).await;
    assert!(client.stats().bindings >= 3 && host.stats().bindings >= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn hosting_and_renewals_resume_after_the_master_restarts() {
    let mut deployment =
        Deployment::prepare(|settings| settings.lease_life_secs = 2).await.with_relay("");
    let (client, host) = deployment.connect().await;
    deployment.stop_master().await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    get_through(&client, &host).await;
    let renewals = client.stats().renewals;
    deployment.start_master().await;
    soon(async {
        while client.stats().renewals == renewals {
            get_through(&client, &host).await;
        }
    })
    .await;
    deployment.reconnect().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_relay_sends_logs_exports_and_stores_nothing_private() {
    let deployment = Deployment::prepare(|settings| settings.soft_kbps = 1).await;
    let tap = Tap::start(deployment.relay_address).await;
    let mut deployment =
        deployment.with_relay(&format!("advertise = '{}'\nlog_level = 'trace'", tap.address));
    let (client, host) = deployment.connect().await;
    let plaintext = "the quick brown fox";
    for _ in 0..20 {
        client.send(plaintext.repeat(100).as_bytes()).await.unwrap();
        host.send(&soon(host.recv()).await.unwrap()).await.unwrap();
        soon(client.recv()).await.unwrap();
    }
    // The relay can read a lease, so what one holds counts too.
    let request =
        deployment.client.request_lease("workstation", NoiseSecret::generate().public_key());
    let grant = tokio::select! { grant = request => grant.unwrap(), _ = deployment.listener.accept() => unreachable!() };
    let claims = URL_SAFE_NO_PAD.decode(grant.lease.expose().split('.').nth(2).unwrap()).unwrap();
    deployment.revoke(client.jti()).await;
    let relay = &deployment.relay;
    relay.logs("session ended");

    let stored = std::fs::read(relay.folder.path().join("data/master.json")).unwrap();
    let sent = tap.from_relay.lock().unwrap().clone();
    let everything =
        [&sent, relay.log().as_bytes(), relay.get("/metrics").1.as_bytes(), &stored, &claims]
            .concat();
    let holds = |needle: &[u8]| everything.windows(needle.len()).any(|window| window == needle);
    assert!(sent.len() > 76_000 && holds(client.session_id().as_bytes()) && holds(b"soft cap"));
    for peer in [client.peer(), host.peer()] {
        let texts = [
            peer.user_id.to_string(),
            peer.device_id.to_string(),
            peer.noise_key.to_string(),
            peer.username.clone(),
        ];
        assert!(!texts.iter().any(|text| holds(text.as_bytes())));
        let device_id = u128::from_str_radix(&texts[1], 16).unwrap().to_be_bytes();
        assert!(
            !holds(peer.user_id.as_bytes())
                && !holds(&device_id)
                && !holds(peer.noise_key.as_bytes())
        );
    }
    for text in [plaintext, "user@example.com", "workstation", "laptop", "tower", OUTSIDE_IP] {
        assert!(!holds(text.as_bytes()), "{text}");
    }
    assert!(!relay.log().contains(&client.session_id().to_string()));
    assert!(relay.log().lines().all(|line| line.as_bytes()[19] == b'Z'), "times are whole seconds");
}
