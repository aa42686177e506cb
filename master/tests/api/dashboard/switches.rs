//! Each switch, reached by its button and thrown through its confirmation.

use super::*;

impl Tab {
    /// Follows the first button on `page` for the switch `name`, and confirms it.
    async fn throw(&mut self, page: &str, name: &str, fields: &[(&str, &str)]) -> Seen {
        let link = self.get(page).await.link(&format!("/admin/confirm/{name}?"));
        self.get(&link).await.says(200, "What will happen");
        self.submit(&link, &link, fields).await.leads_to(page);
        let after = self.get(page).await;
        after.says(200, r#"role="status""#);
        assert!(!self.get(page).await.html.contains(r#"role="status""#));
        after
    }
}

const WHY: [(&str, &str); 1] = [("reason", "an attack")];

async fn count(world: &World, list: &str) -> usize {
    world.admin_view(list).await["items"].as_array().unwrap().len()
}

#[tokio::test]
async fn the_overview_stops_a_session_relaying_and_the_whole_service() {
    let world = World::new().await;
    let (_relay, ada) = (world.relay().await, world.user("ada").await);
    let mut host = world.host(&ada, "desk").await;
    world.connect(&ada, &mut host).await;
    world.connect(&ada, &mut host).await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    tab.throw("/admin", "revoke-lease", &[]).await;
    assert_eq!(count(&world, "leases").await, 1);

    tab.throw("/admin", "relay-mode-off", &[]).await.says(200, "Relay mode is off");
    assert_eq!(refusal(world.ask(&ada, "desk").await), "503 relay_mode_disabled");
    tab.throw("/admin", "relay-mode-on", &[]).await;
    assert_eq!(world.admin_view("config").await["relay_mode_enabled"], true);

    for (fields, left) in [(&WHY[..], 1), (&[WHY[0], ("revoke_all", "on")], 0)] {
        tab.throw("/admin", "lockdown", fields).await.says(200, "an attack");
        assert_eq!(refusal(world.me(&ada.access_token).await), "503 lockdown");
        assert_eq!(count(&world, "leases").await, left);
        tab = Tab::of(&world, &world.admin()).await;
        tab.get("/admin/style.css").await.says(200, ":root");
        tab.throw("/admin", "end-lockdown", &WHY).await;
        world.me(&ada.access_token).await.unwrap();
    }
    let me = world.admin_view("me").await["id"].take();
    assert_eq!(world.admin_view("audit?event=lockdown_enabled").await["items"][0]["actor"], me);
}

#[tokio::test]
async fn a_user_is_banned_for_a_time_unbanned_and_reset() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let (page, mut tab) =
        (format!("/admin/users/{}", ada.user_id), Tab::of(&world, &world.admin()).await);
    tab.throw(&page, "reset-devices", &[]).await.says(200, "Refused");
    tab.throw(&page, "ban-user", &WHY).await.says(200, "Never");
    assert_eq!(refusal(world.login(&login("ada")).await), "403 banned");
    tab.throw("/admin/switches", "lift-ban", &[]).await.says(200, "Nobody is banned");
    tab.throw("/admin/users", "ban-user", &[WHY[0], ("length", "3600")]).await;
    assert_eq!(count(&world, "bans").await, 1);
    world.clock.advance(HOUR);
    world.device("ada").await;
}

#[tokio::test]
async fn a_relay_is_quarantined_released_warned_of_banned_and_unbanned() {
    let world = World::new().await;
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    let page = format!("/admin/relays/{}", relay.id);
    for (name, state) in [
        ("quarantine", "quarantined"),
        ("release", "active"),
        ("ban-relay", "banned"),
        ("lift-ban", "active"),
    ] {
        tab.throw(&page, name, &WHY).await;
        assert_eq!(world.admin_view(&format!("relays/{}", relay.id)).await["state"], state);
    }
    tab.throw(&page, "warn", &[("message", "It spied.")]).await;
    assert_eq!(world.column("SELECT message FROM notices").await, ["It spied."]);
}

#[tokio::test]
async fn keys_are_rotated_revoked_and_reset() {
    let world = World::new().await;
    let (ada, mut tab) = (world.user("ada").await, Tab::of(&world, &world.admin()).await);
    tab.throw("/admin/keys", "rotate-keys", &[("key", "encryption")]).await.says(200, "Retired");
    tab.throw("/admin/keys", "rotate-keys", &[("key", "")]).await;
    let rotations =
        world.column("SELECT detail FROM audit WHERE event = 'keys_rotated' ORDER BY id");
    assert_eq!(rotations.await, ["encryption", "signing encryption"]);
    tab.throw("/admin/keys", "revoke-key", &[]).await.says(200, "Revoked");
    world.me(&ada.access_token).await.unwrap();
    tab.throw("/admin/keys", "reset-encryption", &[]).await;
    assert!(world.me(&ada.access_token).await.is_err());
}

#[tokio::test]
async fn an_invitation_or_enrolment_token_is_shown_once_and_can_be_withdrawn() {
    let world = World::with(|s| s.registration = wavry_master::Registration::Invite).await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    for (page, withdraw) in
        [("/admin/invites", "withdraw-invite"), ("/admin/enrollments", "withdraw-enrollment")]
    {
        let made = tab.submit(page, page, &[("note", "for Ada"), ("life", "3600")]).await;
        let secret = made.between(r#"class="secret">"#, "<");
        let later = tab.get(page).await;
        later.says(200, "for Ada");
        assert!(!later.html.contains(&secret));
        assert!(!tab.throw(page, withdraw, &[]).await.html.contains("for Ada"));
        tab.submit(page, page, &[("life", "1")]).await.says(400, "60 to");
    }
    let made = tab.submit("/admin", "/admin/invites", &[]).await;
    world.register("ada", Some(&made.between(r#"class="secret">"#, "<").into())).await.unwrap();
}

#[tokio::test]
async fn a_mistake_or_a_crafted_link_throws_nothing_and_leads_nowhere_else() {
    let world = World::new().await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    let lockdown = "/admin/confirm/lockdown";
    tab.get(&format!("{lockdown}?reason=x")).await.says(200, "Nothing changes until");
    let refused = tab.submit(lockdown, lockdown, &[("revoke_all", "on")]).await;
    refused.says(400, "A reason is 1 to 500");
    refused.says(400, "checked");
    let astray = "/admin/confirm/revoke-lease?id=x%2Frevoke%3F";
    tab.submit("/admin", astray, &[]).await.says(404, "not the id of anything");
    assert_eq!(world.admin_view("config").await["lockdown"], false);
    for back in ["//evil.example", "https://evil.example/admin/", "/admin/../v1", "/admin?%0Aa"] {
        let link = format!("/admin/confirm/relay-mode-on?back={back}");
        tab.submit(&link, &link, &[]).await.leads_to("/admin");
    }
}

#[tokio::test]
async fn a_read_only_admin_sees_no_switch_and_is_refused_each() {
    let world = World::new().await;
    let scene = scene::small(&world).await;
    let mut full = Tab::of(&world, &world.admin()).await;
    let mut looker = Tab::of(&world, &colleague(&world, "rob", "read_only").await).await;
    let mut actions = BTreeMap::new();
    for page in &scene {
        for rest in full.get(page).await.html.split("=\"/admin/confirm/").skip(1) {
            let link = rest.split('"').next().unwrap().replace("&amp;", "&");
            actions.insert(link.split('?').next().unwrap().to_owned(), link);
        }
        let seen = looker.get(page).await;
        seen.says(200, "Read-only admin");
        assert!(!seen.html.contains("/confirm/") && !seen.html.contains("Make a"), "{page}");
    }
    assert!(actions.len() >= 15, "{actions:?}");
    let before = world.column("SELECT event FROM audit WHERE class = 'admin'").await;
    for link in actions.values().map(|link| format!("/admin/confirm/{link}")) {
        looker.get(&link).await.says(403, "may look but not change");
        looker.submit("/admin/account", &link, &WHY).await.says(403, "read_only");
    }
    looker.submit("/admin/account", "/admin/invites", &[]).await.says(403, "read_only");
    assert_eq!(world.column("SELECT event FROM audit WHERE class = 'admin'").await, before);
}
