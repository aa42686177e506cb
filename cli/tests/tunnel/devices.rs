//! Approving and removing devices, with a tunnel between them.

use serde_json::Value;

use crate::programs::{echoes, udp_echo, udp_source};
use crate::site::Site;
use crate::soon;

#[tokio::test]
async fn a_new_device_connects_only_between_its_approval_and_its_removal() {
    let (site, port) = (Site::start().await, udp_echo("127.0.0.1", 0).await);
    let mut host = site.host(&format!("--udp {port}")).await;
    let id = site.log_in("ada", "phone").await.device().id();
    let connect = || site.run("phone", &format!("connect desk --json --udp 0:{port}"));
    connect().fails_only_with(&format!("`wavry device approve {id}`")).await;
    site.run("laptop", "device list").prints("waiting").await;
    site.run("phone", "device list").prints(&format!("wavry device approve {id}")).await;

    site.run("laptop", &format!("device approve {id}")).prints("wavry host").await;
    let mut phone = connect();
    let [local] = phone.ports().await;
    echoes(&udp_source(local).await, b"hello").await;

    site.run("laptop", &format!("device remove {id}")).prints("Removed").await;
    phone.fails_with("device_revoked").await;
    host.event("ended").await;
    let list = site.run("desk", "device list --json").prints("ring_id").await;
    assert_eq!(
        serde_json::from_str::<Value>(&list).unwrap()["devices"].as_array().unwrap().len(),
        2
    );
}

#[tokio::test]
async fn a_host_ends_a_session_that_it_no_longer_trusts_though_the_master_does_not() {
    let site = Site::start().await;
    site.guest("bob").await;
    let (desk, bob) = (site.client("desk"), site.client("bob"));
    let mut listener = desk.host("desk").await.unwrap();
    desk.share("desk", "bob").await.unwrap();
    let (_near, far) = tokio::try_join!(bob.connect("ada/desk"), listener.accept()).unwrap();

    // The master is never told, as one that has been broken into would not listen.
    let path = site.home("desk").path().join("trust.json");
    let mut trust: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    trust["accounts"][0]["vault"]["shares"] = serde_json::json!({});
    wavry_service::files::write_private(&path, trust.to_string().as_bytes()).unwrap();
    assert!(matches!(soon(far.ended()).await, wavry_client::Ending::Distrusted));
}

#[tokio::test]
async fn a_device_that_cannot_read_whom_it_trusts_ends_its_sessions_and_names_the_file() {
    let site = Site::start().await;
    let (_, _host, mut client) = site.tunnel("udp", udp_echo("127.0.0.1", 0).await).await;
    let path = site.home("laptop").path().join("trust.json");
    wavry_service::files::write_private(&path, b"{").unwrap();
    client.fails_with(&format!("{} is damaged", path.display())).await;
}
