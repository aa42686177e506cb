//! `wavry hosts` and `wavry share`.

use serde_json::{Value, json};
use wavry_client::{Ending, Error};

use crate::deployment::Deployment;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_guest_streams_from_a_shared_host_until_the_share_is_withdrawn() {
    let world = Deployment::start(Default::default(), |_| {}).await;
    let (_relay, ada, bob) =
        (world.relay("relay", None).await, world.user("ada"), world.user("bob"));
    assert!(world.run("bob", "hosts").unwrap().contains("wavry host --name"));
    assert!(world.run("ada", "share desk bob").unwrap_err().contains("`wavry host` first"));
    let mut desk = ada.host("desk").await.unwrap();
    assert_eq!(bob.connect("ada/desk").await.err().unwrap().code(), Some("unknown_host"));

    assert!(world.run("ada", "share desk").unwrap_err().contains("wavry share desk USER"));
    assert!(world.run("ada", "share desk bob").unwrap().contains("wavry connect ada/desk"));
    assert!(world.run("ada", "share").unwrap().contains("\nada/desk  bob"));
    let hosts: Value = serde_json::from_str(&world.run("bob", "hosts --json").unwrap()).unwrap();
    assert_eq!(hosts, json!({ "hosts": [{ "name": "ada/desk", "owner": "ada", "online": true }] }));
    let (near, far) = tokio::try_join!(bob.connect("ada/desk"), desk.accept()).unwrap();
    near.send(b"hello").await.unwrap();
    assert_eq!(far.recv().await.unwrap(), "hello");

    world.run("ada", "share desk bob --withdraw").unwrap();
    for end in [near, far] {
        assert!(matches!(end.recv().await, Err(Error::Ended(Ending::Revoked))));
    }
    world.run("ada", "share desk bob").unwrap();
    world.run("bob", "share ada/desk --withdraw").unwrap();
    assert!(world.run("ada", "share").unwrap().contains("You share no host"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ban_a_lockdown_an_ended_login_and_a_lost_master_each_give_one_sentence() {
    let world = Deployment::start(Default::default(), |_| {}).await;
    let (ada, bob) = (world.user("ada"), world.user("bob").profile().await.unwrap());
    let check = |text: String, words: [&str; 2]| {
        assert!(words.iter().all(|word| text.contains(word)), "{text}");
        assert!(text.lines().count() == 1 && !text.contains(". "), "{text}");
    };
    let ban = json!({ "target_type": "user", "target_id": bob.user_id, "reason": "abuse" });
    world.admin("bans", ban).await;
    check(world.run("bob", "hosts").unwrap_err(), ["is banned", "ask the master's admin"]);
    world.admin("lockdown", json!({ "enabled": true })).await;
    check(world.run("ada", "hosts").unwrap_err(), ["locked", "try again later"]);
    world.admin("lockdown", json!({ "enabled": false })).await;
    ada.call::<()>(|link| link.post("/v1/auth/logout")).await.unwrap();
    check(world.run("ada", "hosts").unwrap_err(), ["ended", "wavry login"]);
    let mut hosts = world.command("ada");
    world.master.shutdown().await;
    check(crate::run(hosts.arg("hosts"), "").unwrap_err(), ["cannot reach", "wavry doctor"]);
}
