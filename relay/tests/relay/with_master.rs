//! The relay's link to its master.

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use wavry_client::Ending;
use wavry_protocol::api::Grant;
use wavry_protocol::binding::Presenter;
use wavry_protocol::packet::{self, Kind};
use wavry_protocol::{NoiseSecret, Role, SigningKey};

use crate::deployment::{Deployment, get_through, soon};
use crate::lacking::with_fault;
use crate::process::{PATIENCE, wait_for};
use crate::tap::Tap;

/// A lease, with the means to present it by hand.
pub(crate) async fn lease(deployment: &mut Deployment) -> (Grant, Presenter) {
    let session_key = NoiseSecret::generate();
    let request = deployment.client.request_lease("workstation", session_key.public_key());
    let grant = tokio::select! { grant = request => grant.unwrap(), _ = deployment.listener.accept() => unreachable!() };
    let presenter = Presenter {
        session: grant.session_id,
        role: Role::Client,
        session_key,
        relay_key: grant.relay.noise_key,
    };
    (grant, presenter)
}

/// Whether the relay answers a presentation with LEASE_ACK, and not with REVOKED.
pub(crate) fn is_accepted(
    deployment: &Deployment,
    (grant, presenter): &(Grant, Presenter),
    attempt: u64,
) -> bool {
    let (socket, mut answer) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 200]);
    socket.connect(deployment.relay_address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.send(&packet::hello(presenter.role, presenter.session)).unwrap();
    socket.recv(&mut answer).unwrap();
    socket
        .send(
            presenter
                .present(answer[20..36].try_into().unwrap(), attempt, grant.lease.expose())
                .unwrap()
                .datagram(),
        )
        .unwrap();
    socket.recv(&mut answer).unwrap();
    assert!(answer[2] == Kind::LeaseAck as u8 || answer[36..38] == [0, 5]);
    answer[2] == Kind::LeaseAck as u8
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_ends_the_stream_at_both_ends() {
    let mut deployment = Deployment::start().await;
    let ((client, host), bystanders) = (deployment.connect().await, deployment.connect().await);
    deployment.revoke(client.jti()).await;
    assert!(matches!(
        (soon(client.ended()).await, soon(host.ended()).await),
        (Ending::Revoked, Ending::Revoked)
    ));
    deployment.relay.metric_becomes("sessions_active", 1.0);
    get_through(&bystanders.0, &bystanders.1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_catches_up_on_revocations_and_keeps_them_across_a_restart() {
    let mut deployment = Deployment::start().await;
    let (revoked, good) = (lease(&mut deployment).await, lease(&mut deployment).await);
    deployment.relay.kill();
    deployment.revoke(revoked.0.jti).await;
    deployment.relay.start();
    let saved = deployment.relay.folder.path().join("data/master.json");
    wait_for("the revocation to be saved", || {
        std::fs::read_to_string(&saved)
            .unwrap()
            .contains(&revoked.0.session_id.to_string())
            .then_some(())
    });
    deployment.stop_master().await;
    deployment.relay.start();
    assert!(is_accepted(&deployment, &good, 1) && !is_accepted(&deployment, &revoked, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_websocket_each_kill_switch_comes_with_the_next_pull() {
    let mut deployment = Deployment::prepare(|_| {}).await;
    let (proxy, master) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), deployment.settings.listen);
    deployment.configure_relay("");
    deployment.relay =
        deployment.relay.env("WAVRY_MASTER", format!("http://{}", proxy.local_addr().unwrap()));
    tokio::spawn(async move {
        while let Ok((mut relay, _)) = proxy.accept().await {
            tokio::spawn(async move {
                let mut start = [0; 17];
                relay.read_exact(&mut start).await?;
                if &start != b"GET /v1/relays/ws" {
                    let mut master = TcpStream::connect(master).await?;
                    master.write_all(&start).await?;
                    tokio::io::copy_bidirectional(&mut relay, &mut master).await?;
                }
                std::io::Result::Ok(())
            });
        }
    });
    deployment.relay.start();
    deployment.relay.logs("the push link is down");
    let leases = [lease(&mut deployment).await, lease(&mut deployment).await];
    assert!(leases.iter().all(|lease| is_accepted(&deployment, lease, 1)));
    deployment.revoke(leases[0].0.jti).await;
    deployment.admin("bans", ban("relay", deployment.relay.identity().relay_id())).await;
    let saved = deployment.relay.folder.path().join("data/master.json");
    wait_for("the pull", || {
        std::fs::read_to_string(&saved)
            .unwrap()
            .contains(&leases[1].0.session_id.to_string())
            .then_some(())
    });
    assert!(!leases.iter().any(|lease| is_accepted(&deployment, lease, 2)));
}

fn ban(kind: &str, id: impl std::fmt::Display) -> Value {
    json!({"target_type": kind, "target_id": id.to_string(), "reason": "abuse"})
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ban_or_a_lockdown_stops_even_a_peer_that_ignores_the_master() {
    for switch in ["user", "relay", "lockdown"] {
        let mut deployment = Deployment::start().await;
        let ((client, host), deaf) = (deployment.connect().await, lease(&mut deployment).await);
        assert!(is_accepted(&deployment, &deaf, 1));
        match switch {
            "user" => deployment.admin("bans", ban(switch, client.peer().user_id)).await,
            "relay" => deployment.admin("bans", ban(switch, deaf.0.relay.relay_id)).await,
            _ => deployment.admin("lockdown", json!({"enabled": true, "revoke_all": true})).await,
        };
        deployment.relay.metric_becomes("sessions_active", 0.0);
        assert!(!is_accepted(&deployment, &deaf, 2), "{switch}");
        for ending in [soon(client.ended()).await, soon(host.ended()).await] {
            assert!(
                match switch {
                    "relay" => matches!(ending, Ending::RelayBanned),
                    _ => matches!(ending, Ending::Revoked | Ending::NotRenewed(_)),
                },
                "{switch}: {ending}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_comes_back_by_itself_after_a_lockdown() {
    let mut deployment = Deployment::start().await;
    let (client, host) = deployment.connect().await;
    deployment.admin("lockdown", json!({"enabled": true})).await;
    assert_eq!(
        deployment.client.connect("workstation").await.unwrap_err().code(),
        Some("lockdown")
    );
    get_through(&client, &host).await;
    deployment.admin("lockdown", json!({"enabled": false})).await;
    deployment.reconnect().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_with_another_root_key_is_not_trusted() {
    let mut deployment = Deployment::prepare(|_| {}).await;
    let (master, root_key) = (deployment.settings.listen, SigningKey::generate().public_key());
    deployment.relay.write(
        "relay.toml",
        &format!("master = 'http://{master}'\nroot_key = '{root_key}'\nlisten = '127.0.0.1:0'"),
    );
    deployment.relay.start();
    deployment.relay.logs("not signed by the pinned root key");
    assert_eq!(deployment.relay.get("/readyz").0, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_master_follows_a_new_public_address_without_a_restart() {
    let mut deployment = Deployment::start().await;
    let tap = Tap::start(deployment.relay_address).await;
    let (client, _host) = deployment.connect().await;
    let advertised = format!("localhost:{}", tap.address.port());
    deployment.configure_relay(&format!("advertise = '{advertised}'"));
    deployment.relay.signal(Signal::HUP);
    deployment.relay.logs("settings reloaded");
    // Asking with a replaced lease gives the newest one, and the relay's addresses as they stand.
    let first = client.jti();
    soon(async {
        while !deployment
            .client
            .renew_lease(first)
            .await
            .is_ok_and(|grant| grant.relay.addresses == [advertised.clone()])
        {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
    })
    .await;
    let (client, host) = deployment.connect().await;
    get_through(&client, &host).await;
    assert!(!tap.from_relay.lock().unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_clock_is_named_at_the_first_heartbeat() {
    let mut deployment = Deployment::prepare(|_| {}).await;
    deployment.relay = with_fault(deployment.relay, "CLOCK_OFF", "-300");
    let deployment = deployment.with_relay("");
    deployment.relay.logs("s behind the master's");
    wait_for("the gauge", || {
        (deployment.relay.metric("clock_offset_seconds") < -200.0).then_some(())
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_outlasts_steps_of_the_relays_clock_and_is_renewed_once_it_is_right() {
    let mut deployment = Deployment::prepare(|_| {}).await;
    deployment.relay = with_fault(deployment.relay, "CLOCK_OFF", "offset");
    let mut deployment = deployment.with_relay("");
    let ((client, host), link) =
        (deployment.connect().await, deployment.relay.folder.path().join("offset"));
    for (seconds, refusal) in [("3600", "expired"), ("-3600", "not_yet_valid")] {
        std::os::unix::fs::symlink(seconds, &link).unwrap();
        let before = client.stats().bindings;
        deployment.client.renew_lease(client.jti()).await.unwrap();
        let series = format!("lease_rejections_total{{code=\"{refusal}\"}}");
        wait_for("a refusal", || (deployment.relay.metric(&series) > 0.0).then_some(()));
        get_through(&client, &host).await;

        std::fs::remove_file(&link).unwrap();
        wait_for("a renewal", || (client.stats().bindings > before).then_some(()));
        get_through(&client, &host).await;
    }
    deployment.relay.logs("check this machine's clock");
}
