//! The master's keys change while the relay's binary carries a stream.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use wavry_client::Connection;
use wavry_link::Link;
use wavry_protocol::api::Grant;
use wavry_protocol::lease::UnverifiedLease;
use wavry_protocol::{KeyDocument, Kid, SigningKey};
use wavry_service::files;

use crate::deployment::{Deployment, get_through, soon};
use crate::process::RelayProcess;
use crate::with_master::{is_accepted, lease};

async fn change_keys(deployment: &Deployment, action: &str, body: Value) {
    let folder = deployment.settings.data_dir.as_ref().unwrap();
    let token = files::read_secret(&folder.join("admin.token")).unwrap();
    let link = Link::new(deployment.master.as_ref().unwrap().local_url()).unwrap();
    let request = link.post(&format!("/v1/admin/keys/{action}")).bearer(&token).json(&body);
    request.send::<Value>().await.unwrap();
}

fn kid(grant: &Grant) -> Kid {
    UnverifiedLease::parse(grant.lease.expose()).unwrap().kid().clone()
}

/// Passes numbered datagrams both ways, missing none, until each end has bound twice more.
async fn stream_across_renewals(client: &Connection, host: &Connection) {
    let (before, mut number) = ([client, host].map(|end| end.stats().bindings), 0_u64);
    while client.stats().bindings < before[0] + 2 || host.stats().bindings < before[1] + 2 {
        for (from, to) in [(client, host), (host, client)] {
            number += 1;
            from.send(&number.to_be_bytes()).await.unwrap();
            assert_eq!(soon(to.recv()).await.unwrap(), number.to_be_bytes()[..]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_rotate_under_a_stream_with_no_packet_lost_and_nobody_logged_out() {
    let prepared = Deployment::prepare(|s| (s.lease_life_secs, s.keys.key_notice_secs) = (1, 0));
    let mut deployment = prepared.await.with_relay("");
    let (client, host) = deployment.connect().await;
    let mut kids = vec![kid(&lease(&mut deployment).await.0)];
    // The second key to take over is one that the relay can only have learnt of since it started.
    for _ in 0..2 {
        tokio::join!(
            change_keys(&deployment, "rotate", json!({})),
            soon(stream_across_renewals(&client, &host))
        );
        let fresh = lease(&mut deployment).await;
        assert!(!kids.contains(&kid(&fresh.0)) && is_accepted(&deployment, &fresh, 1));
        kids.push(kid(&fresh.0));
    }
    assert_eq!(deployment.relay.log().matches("registered with the master").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_keys_leases_are_refused_and_honest_peers_get_new_ones_by_themselves() {
    let mut deployment = Deployment::start().await;
    let (client, host) = deployment.connect().await;
    let (stolen, first) = (lease(&mut deployment).await, client.jti());
    assert!(is_accepted(&deployment, &stolen, 1));

    change_keys(&deployment, "revoke", json!({ "kid": kid(&stolen.0) })).await;
    deployment.relay.logs("reason=Revoked");
    assert!(!is_accepted(&deployment, &stolen, 2));
    soon(async {
        while client.jti() == first {
            get_through(&client, &host).await;
        }
    })
    .await;
    get_through(&client, &host).await;
    get_through(&host, &client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_registers_again_after_the_encryption_key_is_reset() {
    let deployment = Deployment::start().await;
    change_keys(&deployment, "reset-encryption", json!({})).await;
    crate::process::wait_for("a second registration", || {
        (deployment.relay.log().matches("registered with the master").count() == 2).then_some(())
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_or_wrongly_signed_key_document_is_refused() {
    let (root, listener) =
        (SigningKey::generate(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let served = Arc::new(Mutex::new(KeyDocument::sign(5, vec![], &root)));
    let (address, document) = (listener.local_addr().unwrap(), served.clone());
    // It answers everything with the document, so the relay fails to register and keeps asking.
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut stream, mut head) = (BufReader::new(stream), String::new());
            while stream.read_line(&mut head).await.is_ok_and(|len| len > 2) {}
            let body = serde_json::to_string(&*document.lock().unwrap()).unwrap();
            let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: application/json";
            let answer = format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len());
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    });
    let config = format!("master = 'http://{address}'\nlisten = '127.0.0.1:0'");
    let relay = RelayProcess::prepare(&config).started();
    relay.logs("no link to the master");

    *served.lock().unwrap() = KeyDocument::sign(4, vec![], &root);
    relay.logs("serial 4 is older than 5");
    let forged = KeyDocument::sign(6, vec![], &SigningKey::generate());
    *served.lock().unwrap() = KeyDocument { root_key: root.public_key(), ..forged };
    relay.logs("not signed by the pinned root key");
    let saved = std::fs::read(relay.folder.path().join("data/master.json")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&saved).unwrap()["keys"]["serial"], 5);
}
