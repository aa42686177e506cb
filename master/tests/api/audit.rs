//! The audit trail: what is recorded, how it is read, and when it goes.

use serde_json::Value;
use wavry_protocol::api::Login;

use crate::world::*;

impl World {
    pub(crate) async fn records(&self, filter: &str) -> Vec<Value> {
        self.view(&format!("audit?{filter}")).await["items"].as_array().unwrap().clone()
    }
}

/// One field of each item.
pub(crate) fn each<'a>(items: &'a [Value], field: &str) -> Vec<&'a str> {
    items.iter().map(|item| item[field].as_str().unwrap_or_default()).collect()
}

#[tokio::test]
async fn every_event_and_reason_is_recorded_in_order() {
    let world = World::with(|s| {
        (s.accounts.lockout_failures, s.accounts.lockout_first_secs) = (3, 600);
    })
    .await;
    let ada = world.user("ada").await;
    world.add_factor(&ada).await;
    world.logout(&ada).await.unwrap();
    let guess = Login { password: "a wrong guess".into(), ..login("ada") };
    let wrong_code = Login { totp_code: Some("wrong".into()), ..login("ada") };
    for request in [&login("nobody"), &guess, &login("ada"), &wrong_code] {
        world.login(request).await.unwrap_err();
    }
    world.impose("user", ada.user_id).await;
    for request in [&login("ada"), &guess, &guess] {
        world.login(request).await.unwrap_err();
    }

    let mut records = world.records("class=auth").await;
    records.reverse();
    let told = each(&records, "event").into_iter().zip(each(&records, "detail"));
    let told: Vec<_> = told.map(|(event, detail)| format!("{event} {detail}")).collect();
    assert_eq!(
        told.iter().map(|line| line.trim()).collect::<Vec<_>>(),
        [
            "registration",
            "login_success",
            "totp_setup",
            "totp_enabled",
            "logout",
            "login_failure user_not_found",
            "login_failure invalid_password",
            "login_failure totp_required",
            "login_failure invalid_totp",
            "account_suspended",
            "login_failure account_banned",
            "login_failure invalid_password",
            "account_locked at one place",
            "login_failure rate_limited",
            "rate_limit_exceeded rate_limited",
        ]
    );
    assert_eq!(world.metric("auth_attempts_total{result=\"fail\"}").await, 7.0);
}

#[tokio::test]
async fn a_flood_does_not_write_a_record_for_each_request() {
    let mut world =
        World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    world.reload(|s| (s.limits.auth_per_minute, s.limits.unauthenticated_per_minute) = (1, 1));
    let started = std::time::Instant::now();
    for _ in 0..30 {
        world.login(&login("nobody")).await.unwrap_err();
    }
    let minutes = 1 + started.elapsed().as_secs() as usize / 60;
    assert!((3..=3 * minutes).contains(&world.records("class=auth").await.len()));

    let browser = browser();
    for n in 0..200 {
        let address = format!("192.0.2.{}", n / 2);
        browser.get(world.url("/x")).header("x-forwarded-for", address).send().await.unwrap();
    }
    let allowed = 31 + started.elapsed().as_secs() as usize / 2;
    assert!((20..=allowed).contains(&world.records("event=rate_limit_exceeded").await.len()));
}

#[tokio::test]
async fn pages_keep_their_order_while_records_arrive() {
    let world = World::new().await;
    for _ in 0..6 {
        world.master.invite().await.unwrap();
    }
    sqlx::query("UPDATE audit SET at = 1000").execute(&mut world.db().await).await.unwrap();
    let (all, mut paged, mut cursor) = (world.records("").await, Vec::new(), Some(String::new()));
    while let Some(after) = cursor {
        let page = world.view(&format!("audit?limit=2&cursor={after}")).await;
        paged.extend(page["items"].as_array().unwrap().clone());
        cursor = page["next_cursor"].as_str().map(str::to_owned);
        world.master.invite().await.unwrap();
    }
    assert!(all.len() > 6);
    assert_eq!(paged, all);
}

#[tokio::test]
async fn filters_narrow_the_trail_and_bad_ones_are_refused() {
    let world = World::new().await;
    let ada = world.user("ada").await.user_id;
    let between = world.clock.now() + MINUTE;
    world.clock.advance(2 * MINUTE);
    world.register("bob", None).await.unwrap();
    world.impose("user", ada).await;
    for (filter, events) in [
        (format!("actor={ada}"), &["login_success", "registration"][..]),
        (format!("actor={ada}&event=registration"), &["registration"]),
        (format!("subject={ada}&class=admin"), &["ban_created"]),
        (format!("class=auth&since={between}"), &["account_suspended", "registration"]),
        (format!("class=auth&until={between}"), &["login_success", "registration"]),
        ("class=incident".into(), &[]),
        ("event=' OR ''='".into(), &[]),
    ] {
        assert_eq!(each(&world.records(&filter).await, "event"), events, "{filter}");
    }
    for filter in ["class=other", "since=yesterday", "cursor=x", "cursor=1.x", "actor=%00"] {
        let request = world.link.get(&format!("/v1/admin/audit?{filter}")).bearer(&world.admin());
        assert_eq!(refusal(request.send::<Value>().await), "400 invalid_query", "{filter}");
    }
}

#[tokio::test]
async fn an_address_goes_in_a_day_and_each_class_when_its_setting_says() {
    let world =
        World::with(|s| (s.accounts.auth_retention_days, s.accounts.admin_retention_days) = (3, 2))
            .await;
    world.register("ada", None).await.unwrap();
    assert!(world.records("class=auth").await[0]["address"].is_string());
    let classes =
        "SELECT DISTINCT class FROM audit WHERE class IN ('admin', 'auth') ORDER BY class";
    let mut world = world;
    for left in [&["admin", "auth"][..], &["auth"], &[]] {
        world.clock.advance(DAY);
        world = world.restart().await;
        assert_eq!(world.column(classes).await, left);
        assert!(world.column("SELECT source FROM audit WHERE source IS NOT NULL").await.is_empty());
    }
}
