//! Sharing a host with another user.

use serde_json::{Value, json};
use sqlx::Executor;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wavry_link::Socket;
use wavry_protocol::api::*;

use crate::audit::each;
use crate::world::*;

impl World {
    async fn share(&self, who: &Tokens, host: &str, user: &str) -> Answer<Share> {
        let body = json!({ "host": host, "username": user });
        self.link.post("/v1/shares").bearer(&who.access_token).json(&body).send().await
    }

    async fn unshare(&self, who: &Tokens, host: &str, user: Option<&str>) -> Answer<()> {
        let body = json!({ "host": host, "username": user });
        self.link.delete("/v1/shares").bearer(&who.access_token).json(&body).send().await
    }

    async fn visit(&self, who: &Tokens, name: &str, host: &mut Socket) -> Grant {
        let (answer, ()) = tokio::join!(self.ask(who, name), consent(host));
        grant(host).await;
        answer.unwrap()
    }
}

/// Ada, whose host `desk` is online and shared with Bob.
async fn shared(world: &World) -> (Relay, Tokens, Tokens, Socket) {
    let (relay, ada, bob) = (world.relay().await, world.user("ada").await, world.user("bob").await);
    let desk = world.host(&ada, "Desk").await;
    assert_eq!(world.share(&ada, "DESK", "Bob").await.unwrap().host, "ada/desk");
    (relay, ada, bob, desk)
}

#[tokio::test]
async fn a_share_opens_one_host_to_one_user_and_others_learn_nothing() {
    let world = World::new().await;
    let (_relay, ada, bob, mut desk) = shared(&world).await;
    let (eve, _nas) = (world.user("eve").await, world.host(&ada, "nas").await);
    drop(world.host(&ada, "old").await);
    assert_eq!(world.visit(&bob, "Ada/Desk", &mut desk).await.peer.username, "ada");
    world.visit(&ada, "ada/desk", &mut desk).await;

    let nobody = world.ask(&eve, "nobody/desk").await.unwrap_err().to_string();
    assert!(nobody.ends_with("(unknown_host)"));
    for (who, name) in [(&eve, "ada/desk"), (&bob, "ada/nas"), (&bob, "ada/old"), (&bob, "ada/x")] {
        assert_eq!(world.ask(who, name).await.unwrap_err().to_string(), nobody);
    }
    assert!(world.items(&eve, "hosts").await.is_empty());
    assert!(world.items(&bob, "shares").await.is_empty());
    assert_eq!(refusal(world.share(&bob, "ada/desk", "eve").await), "404 unknown_host");
    let _bobs = world.host(&bob, "desk").await;
    assert_eq!(refusal(world.share(&bob, "ada/desk", "eve").await), "404 unknown_host");
    assert_eq!(refusal(world.unshare(&eve, "ada/desk", Some("bob")).await), "404 unknown_share");

    drop(desk);
    until(json!(false), async || world.items(&bob, "hosts").await[1]["online"].clone()).await;
    assert_eq!(refusal(world.ask(&bob, "ada/desk").await), "409 host_offline");
    let advice = async |who| world.ask(who, "ada/desk").await.unwrap_err().to_string();
    assert!(advice(&bob).await.contains("ask its owner"));
    assert!(advice(&ada).await.contains("; start `wavry host`"));
    world.db().await.execute("DELETE FROM hosts").await.unwrap();
    assert!(advice(&bob).await.contains("ask its owner"));
}

#[tokio::test]
async fn a_bare_name_never_reaches_anothers_host_and_no_host_can_pose_as_one() {
    let world = World::new().await;
    let (_relay, _ada, bob, mut desk) = shared(&world).await;
    let text = world.ask(&bob, "desk").await.unwrap_err().to_string();
    assert!(text.contains("`ada/desk`") && text.ends_with("(unknown_host)"), "{text}");
    assert_eq!(claim(&mut desk, "bob/desk").await, Err("invalid_host_name".into()));
}

#[tokio::test]
async fn withdrawing_revokes_that_users_sessions_with_that_host_and_no_others() {
    let world = World::new().await;
    let (relay, ada, bob, mut desk) = shared(&world).await;
    let (eve, mut nas) =
        (world.user("eve").await, world.host(&world.device("ada").await, "nas").await);
    let mut eves = world.host(&eve, "desk").await;
    for (who, host, user) in [(&ada, "nas", "bob"), (&ada, "desk", "eve"), (&eve, "desk", "bob")] {
        world.share(who, host, user).await.unwrap();
    }
    let kept = [
        (&bob, world.visit(&bob, "ada/nas", &mut nas).await),
        (&bob, world.visit(&bob, "eve/desk", &mut eves).await),
        (&ada, world.visit(&ada, "desk", &mut desk).await),
        (&eve, world.visit(&eve, "ada/desk", &mut desk).await),
    ];
    let live = world.visit(&bob, "ada/desk", &mut desk).await;
    let closed = world.visit(&bob, "ada/desk", &mut desk).await;
    world.close(&bob, closed.jti).await.unwrap();

    world.unshare(&ada, "desk", Some("bob")).await.unwrap();
    let revoked: Vec<_> = world.revocations(&relay).await.iter().map(|it| it.session_id).collect();
    assert_eq!(revoked.len(), 2);
    assert!(revoked.contains(&live.session_id) && revoked.contains(&closed.session_id));
    assert_eq!(refusal(world.renew(&bob, live.jti).await), "403 lease_revoked");
    assert_eq!(refusal(world.ask(&bob, "ada/desk").await), "404 unknown_host");
    for (who, grant) in &kept {
        world.renew(who, grant.jti).await.unwrap();
    }

    world.unshare(&bob, "ada/nas", None).await.unwrap();
    assert_eq!(refusal(world.renew(&bob, kept[0].1.jti).await), "403 lease_revoked");
    for user in ["bob", "nobody"] {
        assert_eq!(refusal(world.unshare(&ada, "nas", Some(user)).await), "404 unknown_share");
    }
    let trail = world.view(&format!("audit?subject={}", ada.user_id)).await;
    assert_eq!(trail["items"][0]["event"], "share_dropped");
}

#[tokio::test]
async fn a_lease_that_waits_for_consent_does_not_outlast_the_share() {
    let world = World::new().await;
    let (_relay, ada, bob, mut desk) = shared(&world).await;
    let (answer, ()) = tokio::join!(world.ask(&bob, "ada/desk"), async {
        let session_id = offer(&mut desk).await;
        world.unshare(&ada, "desk", Some("bob")).await.unwrap();
        let vantage = Vantage::default();
        let consent = DeviceMessage::Consent { session_id, session_key: HOST_KEY, vantage };
        desk.send(&consent).await.unwrap();
    });
    assert_eq!(refusal(answer), "404 unknown_host");
    assert!(matches!(next(&mut desk).await, Signal::Ended { .. }));
}

#[tokio::test]
async fn guests_spend_none_of_the_owners_allowances() {
    let world = World::with(|settings| {
        (settings.limits.api_per_minute, settings.limits.leases_per_minute) = (20, 1);
        settings.limits.shares_per_minute = 100;
    })
    .await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    let (mut desk, mut guests) = (world.host(&ada, "desk").await, Vec::new());
    // One more than a host may answer unasked.
    for name in (0..11).map(|n| format!("guest{n}")) {
        guests.push(world.user(&name).await);
        world.share(&ada, "desk", &name).await.unwrap();
    }
    for guest in &guests {
        let jti = world.visit(guest, "ada/desk", &mut desk).await.jti;
        let report = world.link.post(&format!("/v1/leases/{jti}/feedback")).json(&feedback(jti));
        report.bearer(&ada.access_token).send::<()>().await.unwrap();
        world.close(&ada, jti).await.unwrap();
        next::<Signal>(&mut desk).await;
    }
    world.visit(&ada, "desk", &mut desk).await;
}

#[tokio::test]
async fn usernames_cannot_be_tried_quickly_and_that_holds_up_no_withdrawal() {
    let world = World::with(|settings| settings.limits.shares_per_minute = 3).await;
    let (_relay, ada, _bob, _desk) = shared(&world).await;
    assert_eq!(refusal(world.share(&ada, "desk", "ada").await), "400 invalid_share");
    assert_eq!(refusal(world.share(&ada, "desk", "nobody").await), "404 unknown_user");
    let mut answers = Vec::new();
    // Far fewer than the limit on all of a user's calls.
    for _ in 0..10 {
        answers.push(refusal(world.share(&ada, "desk", "nobody").await));
    }
    assert!(answers.contains(&"429 rate_limited".into()), "{answers:?}");
    until(true, async || world.me(&ada.access_token).await.is_err()).await;
    world.unshare(&ada, "desk", Some("bob")).await.unwrap();
}

#[tokio::test]
async fn shares_are_bounded_and_listed_in_pages_after_ones_own_hosts() {
    let world = World::new().await;
    let (_relay, ada, bob, _desk) = shared(&world).await;
    let (_eve, _own) = (world.user("eve").await, world.host(&bob, "zoo & bar").await);
    let fill = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 999)
        INSERT INTO shares SELECT owner, 'old' || i, grantee, created_at FROM shares, n";
    sqlx::query(fill).execute(&mut world.db().await).await.unwrap();
    assert_eq!(refusal(world.share(&ada, "desk", "eve").await), "403 too_many_shares");
    world.share(&ada, "desk", "bob").await.unwrap();

    let first = world.read(&bob, "hosts?limit=1").await;
    assert_eq!(first["items"], json!([{ "name": "zoo & bar", "owner": "bob", "online": true }]));
    let after =
        |page: &Value| format!("limit=1000&cursor={}", page["next_cursor"].as_str().unwrap());
    let rest = world.read(&bob, &format!("hosts?{}", after(&first))).await;
    assert_eq!(rest["items"][0], json!({ "name": "ada/desk", "owner": "ada", "online": true }));
    assert_eq!(rest["items"][999]["online"], false);
    assert!(rest["next_cursor"].is_null());
    let first = world.read(&ada, "shares").await;
    let rest = world.read(&ada, &format!("shares?{}", after(&first))).await;
    assert_eq!(rest["items"].as_array().unwrap().len(), 900);
}

#[tokio::test]
async fn an_export_has_shares_and_nothing_else_of_the_other_side_and_deletion_removes_them() {
    let world = World::new().await;
    let (relay, ada, bob, mut desk) = shared(&world).await;
    world.visit(&bob, "ada/desk", &mut desk).await;
    let (hers, his) = (world.read(&ada, "me/export").await, world.read(&bob, "me/export").await);
    assert_eq!(hers["shares_given"][0]["username"], "bob");
    assert_eq!(his["shares_received"], json!(["ada/desk"]));
    for (export, other, email) in [(hers, &bob, "bob@"), (his, &ada, "ada@")] {
        assert_eq!(export["sessions"].as_array().unwrap().len(), 1);
        assert!(each(export["events"].as_array().unwrap(), "event").contains(&"share_granted"));
        for word in [other.user_id.to_string(), other.device_id.unwrap().to_string(), email.into()]
        {
            assert!(!export.to_string().contains(&word), "{word} in {export}");
        }
    }

    let delete = world.link.delete("/v1/me").json(&json!({ "password": PASSWORD }));
    delete.bearer(&ada.access_token).send::<()>().await.unwrap();
    assert_eq!(world.revocations(&relay).await.len(), 1);
    assert!(world.column("SELECT owner FROM shares").await.is_empty());
    assert!(!world.read(&bob, "me/export").await.to_string().contains("desk"));
}

#[tokio::test]
async fn resetting_a_users_devices_ends_the_shares_that_a_thief_may_have_given() {
    let world = World::new().await;
    let (_relay, ada, bob, _desk) = shared(&world).await;
    let reset = world.switch(&format!("users/{}/reset-devices", ada.user_id), json!({})).await;
    assert_eq!(reset.unwrap()["shares"], 1);
    assert!(world.items(&bob, "hosts").await.is_empty());
}

#[tokio::test]
async fn a_share_whose_body_arrives_after_its_login_has_ended_is_not_given() {
    let world = World::new().await;
    let (_relay, ada, _bob, _desk) = shared(&world).await;
    let (eve, body) = (world.user("eve").await, r#"{"host":"desk","username":"eve"}"#);
    let mut stream = tokio::net::TcpStream::connect(world.master.local_addr()).await.unwrap();
    let head = format!(
        "POST /v1/shares HTTP/1.1\r\nAuthorization: Bearer {}\r\nConnection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
        ada.access_token.expose(),
        body.len()
    );
    stream.write_all(head.as_bytes()).await.unwrap();
    // The master asks for the body once it has accepted the token.
    stream.read_exact(&mut [0; 12]).await.unwrap();
    world.logout(&ada).await.unwrap();
    stream.write_all(body.as_bytes()).await.unwrap();
    stream.read_to_end(&mut Vec::new()).await.unwrap();
    assert!(world.items(&eve, "hosts").await.is_empty());
}

#[tokio::test]
async fn a_guest_who_waits_for_consent_is_not_told_of_the_owners_ban() {
    let world = World::new().await;
    let (_relay, _ada, bob, mut desk) = shared(&world).await;
    // The row alone, so that the host's socket is still there to consent.
    let ban = "INSERT INTO bans (id, target_type, target_id, reason, created_at)
        SELECT id, 'user', id, 'abuse', 0 FROM users WHERE username = 'ada'";
    sqlx::query(ban).execute(&mut world.db().await).await.unwrap();
    let (answer, ()) = tokio::join!(world.ask(&bob, "ada/desk"), consent(&mut desk));
    assert_eq!(refusal(answer), "409 host_offline");
}
