//! Made-up deployments for the dashboard to show.

use std::f64::consts::TAU;

use sqlx::{Connection, query};
use wavry_protocol::SigningKey;
use wavry_protocol::api::{Heartbeat, Login, Tokens};

use super::*;

fn pages(user: &Tokens, relay: &Relay) -> Vec<String> {
    let lists = "relays leases users invites enrollments keys audit switches account";
    let lists = lists.split(' ').map(|name| format!("/admin/{name}"));
    let details = [format!("/admin/users/{}", user.user_id), format!("/admin/relays/{}", relay.id)];
    ["/admin".to_owned()].into_iter().chain(lists).chain(details).collect()
}

async fn ban(world: &World, user: &str, reason: &str) {
    let id = world.user(user).await.user_id;
    let ban = json!({ "target_type": "user", "target_id": id, "reason": reason });
    world.switch("bans", ban).await.unwrap();
}

async fn quarantine(world: &World, relay: &Relay) {
    let why = json!({ "reason": "Reports of altered packets" });
    world.switch(&format!("relays/{}/quarantine", relay.id), why).await.unwrap();
}

async fn paperwork(world: &World) {
    world.switch("canaries", json!({ "name": "Team wiki" })).await.unwrap();
    world.switch("invites", json!({ "note": "For the design team" })).await.unwrap();
    world.switch("enrollments", json!({ "note": "Second relay in Sydney" })).await.unwrap();
}

/// One of everything. Returns the path of each page.
pub(super) async fn small(world: &World) -> Vec<String> {
    let (relay, ada) = (world.relay().await, world.user("ada").await);
    world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    quarantine(world, &world.relay().await).await;
    ban(world, "bob", "spam").await;
    paperwork(world).await;
    pages(&ada, &relay)
}

/// A small service on a day with some trouble. Returns the path of each page.
pub(super) async fn busy(world: &World) -> Vec<String> {
    let fleet = [
        ("eu-west", "192.0.2.10", "active", 0.98, 0),
        ("us-east", "198.51.100.20", "active", 0.95, 0),
        ("ap-south", "203.0.113.30", "active", 0.91, 0),
        ("eu-north", "192.0.2.77", "active", 0.88, 0),
        ("us-west", "198.51.100.84", "degraded", 0.72, 0b10110),
        ("sa-east", "203.0.113.141", "probation", 0.83, 0),
        ("eu-central", "192.0.2.203", "active", 0.41, 0xffff),
    ];
    let mut relays = Vec::new();
    for (n, (_, ip, state, mark, lossy)) in fleet.into_iter().enumerate() {
        let relay = match n {
            ..3 => world.relay().await,
            _ => world.join(&SigningKey::generate(), None).await.unwrap(),
        };
        grade(world, &relay, ip, state, mark, lossy).await;
        relays.push(relay);
    }
    let beat = async |n: usize, sessions| {
        let report = |it: &mut Heartbeat| {
            (it.info.region, it.sessions) = (Some(fleet[n].0.into()), sessions);
            it.info.addresses = vec![format!("{}:4000", fleet[n].1)];
        };
        world.beat(&relays[n], report).await.unwrap();
    };
    for n in 0..relays.len() {
        beat(n, 0).await;
    }
    paperwork(world).await;
    quarantine(world, &relays[6]).await;
    ban(world, "promo-bot", "Sent invitations as spam").await;

    let mut users = Vec::new();
    for name in ["alder", "birch.studio", "cedar", "hazel", "juniper-lab", "rowan"] {
        let user = world.user(name).await;
        let mut host = world.host(&user, "desk").await;
        for _ in 0..4 {
            world.connect(&user, &mut host).await;
        }
        users.push(user);
    }
    world.login(&Login { password: "a wrong one".into(), ..login("alder") }).await.unwrap_err();
    for (n, relay) in relays.iter().enumerate() {
        let on_it = world.admin_view(&format!("leases?relay_id={}", relay.id)).await;
        beat(n, on_it["items"].as_array().unwrap().len() as u32).await;
    }
    let flag = query(r#"UPDATE relays SET flags = '["subnet"]' WHERE state = 'probation'"#);
    flag.execute(&mut world.db().await).await.unwrap();
    history(world).await;
    let age =
        query("UPDATE audit SET at = at - 7000 * ($1 - id) * ($1 - id) WHERE class = 'admin'");
    let last = world.admin_view("audit?class=admin").await["items"][0]["id"].take();
    let last: i64 = last.as_str().unwrap().parse().unwrap();
    age.bind(last + 9).execute(&mut world.db().await).await.unwrap();
    pages(&users[0], &relays[4])
}

/// Gives a relay the standing that days of evidence would.
async fn grade(world: &World, relay: &Relay, ip: &str, state: &str, mark: f64, lossy: u64) {
    let mut db = world.db().await;
    let read = sqlx::query_scalar("SELECT standing FROM relays WHERE id = $1");
    let standing: String = read.bind(relay.id.to_string()).fetch_one(&mut db).await.unwrap();
    let mut standing: Value = serde_json::from_str(&standing).unwrap();
    let parts = "synthetic feedback lengths handshakes round_trips probes capacity";
    for (n, part) in parts.split(' ').enumerate() {
        let marks = 500.0 * (1.0 - (1.0 - mark) * (1.3 - 0.15 * n as f64));
        standing["history"][part] = json!({ "marks": marks, "weight": 500 });
    }
    standing["cause"] = "score 59".into();
    standing["history"]["faults"][0] = lossy.into();
    let address = format!("{ip}:4000");
    let route = json!({ "noise_key": relay_info().noise_key, "address": address, "ip": ip });
    query("UPDATE relays SET state = $1, standing = $2, verified = $3 WHERE id = $4")
        .bind(state)
        .bind(standing.to_string())
        .bind(json!([{ "route": route, "worked_at": world.clock.now() }]).to_string())
        .bind(relay.id.to_string())
        .execute(&mut db)
        .await
        .unwrap();
}

/// A day's tide of sessions, and a burst of guessed passwords.
async fn history(world: &World) {
    let (mut db, mut dice) = (world.db().await, fastrand::Rng::with_seed(7));
    let (mut tx, now) = (db.begin().await.unwrap(), world.clock.now().as_millis() / 60_000);
    let mut drift = 0.0;
    for ago in 1..1440 {
        drift = 0.98 * drift + (dice.f64() - 0.5) * 0.9;
        let sessions = (19.0 + 13.0 * (TAU * (ago as f64 - 270.0) / 1440.0).cos() + drift).max(1.0);
        let bytes = sessions * 135e6 * (0.7 + 0.6 * dice.f64());
        let burst = 9.0 * (-((ago as f64 - 330.0) / 32.0).powi(2)).exp();
        query("INSERT INTO activity VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING")
            .bind((now - ago) * 60_000)
            .bind(sessions as i64)
            .bind((bytes * 0.74) as i64)
            .bind((bytes * 0.26) as i64)
            .bind(burst as i64 + i64::from(dice.f64() < sessions / 70.0))
            .execute(&mut *tx)
            .await
            .unwrap();
    }
    tx.commit().await.unwrap();
}
