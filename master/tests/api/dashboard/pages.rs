//! What the pages show.

use std::collections::BTreeSet;

use super::*;

const HOSTILE: &str = "<script>\"&\u{1b}[2J\u{9b}\u{202e}";
const SHOWN: &str = r"&lt;script&gt;&quot;&amp;\u{1b}[2J\u{9b}\u{202e}";

#[tokio::test]
async fn html_and_escapes_in_anyones_text_show_as_text_on_every_page() {
    let world = World::new().await;
    let mut pages = scene::small(&world).await;
    world.switch("lockdown", json!({ "enabled": true })).await.unwrap();
    // The API refuses most of this, so it goes straight into the database.
    let columns = [
        ("users", "username", ""),
        ("users", "email", ""),
        ("devices", "name", ""),
        ("bans", "reason", ""),
        ("relays", "region", ""),
        ("relays", "version", ""),
        ("vouchers", "note", ""),
        ("admin_tokens", "note", ""),
        ("canaries", "name", ""),
        ("audit", "detail", ""),
        ("facts", "value", "WHERE name = 'lockdown'"),
    ];
    for (table, column, only) in columns {
        let text = format!("$1 || '{table}.{column}' || COALESCE({column}, '')");
        let update = sqlx::AssertSqlSafe(format!("UPDATE {table} SET {column} = {text} {only}"));
        sqlx::query(update).bind(HOSTILE).execute(&mut world.db().await).await.unwrap();
    }
    let typed = serde_urlencoded::to_string([("", HOSTILE)]).unwrap();
    for filter in ["users?q", "audit?event", "audit?class", "relays?state", "leases?user_id"] {
        pages.push(format!("/admin/{filter}{typed}"));
    }

    let mut tab = Tab::of(&world, &world.admin()).await;
    let (mut all, mut switches) = (String::new(), BTreeSet::new());
    while let Some(page) = pages.pop() {
        let Seen { html, status, .. } = tab.get(&page).await;
        assert!(status < 500 && html.contains(SHOWN), "{page}: {html}");
        assert!(!html.contains("<script") && !html.contains(" style="), "{page}");
        assert!(!html.contains(|c: char| c.is_control() || c == '\u{202e}'), "{page}");
        for rest in html.split("href=\"/admin/confirm/").skip(1) {
            let link = rest.split('"').next().unwrap().replace("&amp;", "&");
            if switches.insert(link.split('?').next().unwrap().to_owned()) {
                pages.push(format!("/admin/confirm/{link}"));
            }
        }
        all += &html;
    }
    for (table, column, _) in columns {
        assert!(all.contains(&format!("{SHOWN}{table}.{column}")), "{table}.{column}");
    }
}

#[tokio::test]
async fn the_overview_points_to_a_silent_relay_a_burst_of_failures_and_a_guessed_code() {
    let world = World::new().await;
    let (_relay, mut tab) = (world.relay().await, Tab::of(&world, &world.admin()).await);
    tab.get("/admin").await.says(200, "are in order");
    let burst = sqlx::query("INSERT INTO activity VALUES ($1, 0, 0, 0, 1200)");
    burst.bind(world.clock.now().as_millis()).execute(&mut world.db().await).await.unwrap();
    let token = colleague(&world, "rob", "full").await;
    protect(&world, &token).await;
    for _ in 0..3 {
        Tab::new(&world).log_in(token.expose(), "wrong").await.says(401, "The code is wrong");
    }
    world.clock.advance(5 * MINUTE);
    let seen = tab.get("/admin").await;
    for words in ["1 relay is silent", "1,200 logins failed", "rob has had 3 wrong codes"] {
        seen.says(200, words);
    }
}

#[tokio::test]
async fn a_relays_tcp_addresses_are_shown_with_their_standing() {
    let world = World::new().await;
    let (relay, mut tab) = (world.relay().await, Tab::of(&world, &world.admin()).await);
    assert!(!tab.get("/admin/relays").await.html.contains(">TCP<"));
    let mut report = json!({ "info": relay_info(), "sessions": 0, "draining": false });
    report["fallbacks"] = json!({ "tcp": ["relay.example:443"], "local": ["10.0.0.9:4000"] });
    let request = world.link.post("/v1/relays/heartbeat").bearer(&relay.token).json(&report);
    request.send::<Value>().await.unwrap();
    tab.get("/admin/relays").await.says(200, ">TCP<");
    let seen = tab.get(&format!("/admin/relays/{}", relay.id)).await;
    assert!(seen.between("relay.example:443", "</dd>").contains("unverified"));
    seen.says(200, "10.0.0.9:4000");
}

#[tokio::test]
async fn a_long_list_is_paged_and_keeps_its_filter() {
    let world = World::new().await;
    for _ in 0..51 {
        world.switch("invites", json!({})).await.unwrap();
    }
    let mut tab = Tab::of(&world, &world.admin()).await;
    for path in ["/admin/invites", "/admin/audit?event=voucher_issued"] {
        let first = tab.get(path).await;
        let second = tab.get(&first.between(r#"rel="next" href=""#, "\"")).await;
        assert_eq!([&first, &second].map(|it| it.html.matches("<tr><td").count()), [50, 1]);
        assert!(second.html.contains("First page") && !second.html.contains("Next page"));
    }
}

#[tokio::test]
async fn the_audit_log_filters_by_names_class_and_time() {
    let world = World::new().await;
    let (ada, _) = (world.user("ada").await, world.user("bob").await);
    let ban = json!({ "target_type": "user", "target_id": ada.user_id, "reason": "spam" });
    world.switch("bans", ban).await.unwrap();
    let mut tab = Tab::of(&world, &world.admin()).await;
    for (filter, found) in [
        ("class=&event=&actor=&subject=&since=&until=", true),
        ("class=admin&actor=admin:admin&subject=Ada", true),
        ("subject=ada@example.com&since=2020-01-01T00:00", true),
        ("subject=bob", false),
        ("actor=ada", false),
        ("class=auth", false),
        ("event=login_failure", false),
        ("until=2020-01-01T00:00", false),
    ] {
        let seen = tab.get(&format!("/admin/audit?{filter}")).await;
        assert_eq!((seen.status, seen.html.contains("reason=spam")), (200, found), "{filter}");
    }
    tab.get("/admin/audit?since=noon").await.says(400, "Give a time such as");
    tab.get("/admin/audit?actor=admin:nobody").await.says(400, "No admin has that name");
}

#[tokio::test]
async fn an_error_is_a_page_that_names_its_cause() {
    let world = World::new().await;
    let mut tab = Tab::of(&world, &world.admin()).await;
    for (path, status, cause) in [
        ("/admin/nothing", 404, "no such page"),
        ("/admin/users/nobody", 404, "no such user"),
        ("/admin/relays/nothing", 404, "no such relay"),
        ("/admin/confirm/nothing", 404, "no such switch"),
        ("/admin?span=year", 400, "span"),
        ("/admin/users?q=%00", 400, "NUL"),
    ] {
        let seen = tab.get(path).await;
        seen.says(status, cause);
        assert!(seen.header("content-type").starts_with("text/html"));
    }
    let long = "a".repeat(17_000);
    tab.submit("/admin", "/admin/invites", &[("note", &long)]).await.says(413, "16384 bytes");
    tab.get("/nothing").await.says(404, "not_found");
}

#[tokio::test]
async fn the_overview_points_to_a_copied_device() {
    let world = World::new().await;
    let mut socket = world.socket(&world.user("ada").await).await;
    socket.send(&serde_json::json!({ "type": "copied" })).await.unwrap();
    assert_eq!(next::<serde_json::Value>(&mut socket).await["code"], "device_copied");
    Tab::of(&world, &world.admin()).await.get("/admin").await.says(200, "with a copy of it");
}
