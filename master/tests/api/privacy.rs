//! Session history, export and deletion.

use serde_json::{Value, json};
use wavry_protocol::api::*;

use crate::audit::each;
use crate::world::*;

impl World {
    async fn delete(&self, who: &Tokens, body: Value) -> Answer<()> {
        self.link.delete("/v1/me").bearer(&who.access_token).json(&body).send().await
    }
}

#[tokio::test]
async fn history_is_the_users_own_hashed_at_rest_and_kept_ninety_days() {
    let world = World::new().await;
    let (_relay, desk, bob) =
        (world.relay().await, world.user("ada").await, world.user("bob").await);
    let laptop = world.device("ada").await;
    let mut host = world.host(&desk, "desk").await;
    let (older, _) = world.connect(&laptop, &mut host).await;
    world.clock.advance(MINUTE);
    let (newer, _) = world.connect(&laptop, &mut host).await;
    world.revoke(newer.jti).await.unwrap();

    let first = world.read(&desk, "me/sessions?limit=1").await;
    let cursor = first["next_cursor"].as_str().unwrap();
    let second = world.read(&desk, &format!("me/sessions?limit=1&cursor={cursor}")).await;
    assert!(second["next_cursor"].is_null());
    for (page, grant, state) in [(first, newer, "revoked"), (second, older, "open")] {
        let session = &page["items"][0];
        assert_eq!(session["session_id"], json!(grant.session_id));
        assert_eq!(session["state"], state);
        assert_eq!(session["client_device_id"], json!(laptop.device_id));
        assert_eq!(session["host_device_id"], json!(desk.device_id));
    }
    assert!(world.items(&bob, "me/sessions").await.is_empty());
    let peers =
        "SELECT client_user || client_device || host_user || host_device FROM session_history";
    let stored = world.column(peers).await.concat();
    for id in [json!(desk.user_id), json!(desk.device_id), json!(laptop.device_id)] {
        assert!(!stored.contains(id.as_str().unwrap()));
    }

    world.clock.advance(89 * DAY);
    let world = world.restart().await;
    let sessions = world.items(&world.device("ada").await, "me/sessions").await;
    assert_eq!(each(&sessions, "state"), ["revoked", "expired"]);
    world.clock.advance(2 * DAY);
    assert!(world.restart().await.column(peers).await.is_empty());
}

#[tokio::test]
async fn an_export_has_the_users_data_and_no_secret_hash_or_other_user() {
    let world = World::new().await;
    let (_relay, ada, bob) =
        (world.relay().await, world.user("ada").await, world.user("bob").await);
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    world.add_factor(&ada).await;

    let export = world.read(&ada, "me/export").await;
    assert_eq!(export["email"], "ada@example.com");
    assert_eq!(export["recovery_codes_left"], 10);
    assert_eq!(export["host_names"], json!(["desk"]));
    for list in ["devices", "logins", "sessions"] {
        assert_eq!(export[list].as_array().unwrap().len(), 1, "{list}");
    }
    assert_eq!(
        each(export["events"].as_array().unwrap(), "event"),
        [
            "account_exported",
            "totp_enabled",
            "totp_setup",
            "high_risk_operation",
            "login_success",
            "registration"
        ]
    );
    let hidden = "SELECT password_hash FROM users UNION SELECT digest FROM recovery_codes
        UNION SELECT totp_secret FROM users WHERE totp_secret IS NOT NULL
        UNION SELECT refresh_digest FROM logins UNION SELECT client_user FROM session_history
        UNION SELECT source FROM audit WHERE source IS NOT NULL";
    for text in world.column(hidden).await.into_iter().chain([bob.user_id.to_string()]) {
        assert!(!export.to_string().contains(&text), "{text}");
    }
}

#[tokio::test]
async fn deletion_needs_both_factors_stops_streams_and_leaves_only_hashes() {
    let world = World::new().await;
    let (relay, bob) = (world.relay().await, world.user("bob").await);
    let user_id = world.register("ada", None).await.unwrap().user_id;
    let ban = json!({"target_type": "user", "target_id": user_id, "reason": "ada@example.com spams",
        "expires_at": world.clock.now() + HOUR});
    world.switch("bans", ban).await.unwrap();
    world.clock.advance(HOUR);
    let (ada, bob) = (world.device("ada").await, world.refresh(&bob).await.unwrap());
    world.beat(&relay, |_| {}).await.unwrap();
    let mut host = world.host(&ada, "desk").await;
    let (session, _) = world.connect(&ada, &mut host).await;
    world.connect(&bob, &mut world.host(&bob, "desk").await).await;
    let code = world.add_factor(&ada).await.recovery_codes.remove(0);

    let wrong = json!({"password": "a wrong guess", "totp_code": code});
    assert_eq!(refusal(world.delete(&ada, wrong).await), "401 invalid_credentials");
    assert_eq!(
        refusal(world.delete(&ada, json!({"password": PASSWORD})).await),
        "401 totp_required"
    );
    world.delete(&ada, json!({"password": PASSWORD, "totp_code": code})).await.unwrap();

    assert!(matches!(next(&mut host).await, Signal::Ended { reason: EndReason::Revoked, .. }));
    closed(&mut host).await;
    assert_eq!(world.revoked(&relay).await, [session.session_id]);
    assert_eq!(refusal(world.me(&ada.access_token).await), "401 invalid_token");
    assert_eq!(world.items(&bob, "me/sessions").await.len(), 1);
    assert_eq!(world.column("SELECT id FROM session_history").await.len(), 1);
    let stored = crate::database::contents(&world.settings).await;
    let device = ada.device_id.unwrap().to_string();
    for trace in [&user_id.to_string(), &device, "ada@example.com", "\"ada\""] {
        assert!(!stored.contains(trace), "{trace}");
    }
    assert!(world.records("event=account_deleted").await[0]["actor"].is_string());
    world.register("ada", None).await.unwrap();
}
