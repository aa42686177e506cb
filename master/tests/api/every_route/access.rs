//! Who is refused.

use reqwest::Method;
use serde_json::{Value, json};
use wavry_protocol::Secret;
use wavry_protocol::api::KEY_DOCUMENT_PATH;

use super::{Route, fill, outcome, patient_world, text};
use crate::world::*;

/// Checks that each of the routes for `caller` answers `token` so.
async fn expect(world: &World, caller: &str, token: &Secret, expected: &str) {
    let routes = Route::all(&world.link).await;
    for route in routes.iter().filter(|route| route.caller() == caller) {
        assert_eq!(outcome(route.request(world, token)).await, expected, "{}", route.name());
    }
}

async fn add_admin(world: &World, name: &str, role: &str) -> (String, Secret) {
    let body = json!({ "name": name, "role": role, "expires_in": 3600 });
    let new = world.switch("admins", body).await.unwrap();
    (text(&new, "id"), text(&new, "token").into())
}

#[tokio::test]
async fn only_the_routes_that_lead_to_a_token_need_none() {
    let world = World::new().await;
    let mut open = Vec::new();
    for route in Route::all(&world.link).await {
        assert_eq!(route.path.starts_with("/v1/admin/"), route.caller() == "admin");
        match route.caller() {
            "nobody" => open.push(route.path),
            other => assert!(["user", "relay", "admin"].contains(&other), "{}", route.name()),
        }
    }
    open.sort();
    let auth = [
        "/v1/auth/challenge",
        "/v1/auth/deployment",
        "/v1/auth/key-login",
        "/v1/auth/login",
        "/v1/auth/refresh",
        "/v1/auth/register",
        "/v1/auth/send-code",
    ];
    let relays = ["/v1/relays/agreement", "/v1/relays/challenge", "/v1/relays/register"];
    // Its body is signed by a device that has just lost its login.
    let crossed = ["/v1/ring/crossed"];
    assert_eq!(
        open,
        [
            &[KEY_DOCUMENT_PATH, "/openapi.json", "/recover"][..],
            &auth,
            &["/v1/recovery/request"],
            &relays,
            &crossed
        ]
        .concat()
    );
}

#[tokio::test]
async fn every_route_takes_only_its_own_kind_of_token() {
    let (world, elsewhere) = (patient_world().await, World::new().await);
    let (ada, relay) = (world.user("ada").await, world.relay().await);
    let (grant, _) = world.connect(&ada, &mut world.host(&ada, "desk").await).await;
    for (kind, token) in [
        ("user", ada.access_token),
        ("relay", relay.token),
        ("admin", world.admin()),
        ("nobody", "".into()),
        ("a refresh token", ada.refresh_token),
        ("a lease", grant.lease),
        ("an invitation", world.master.invite().await.unwrap()),
        ("another master's user", elsewhere.user("ada").await.access_token),
        ("another master's relay", elsewhere.relay().await.token),
        ("another master's admin", elsewhere.admin()),
    ] {
        for caller in ["user", "relay", "admin"].into_iter().filter(|&caller| caller != kind) {
            expect(&world, caller, &token, "401 invalid_token").await;
        }
    }
}

#[tokio::test]
async fn no_route_takes_a_token_that_has_ended() {
    let world = patient_world().await;
    let (ada, bob, eve) =
        (world.user("ada").await, world.user("bob").await, world.user("eve").await);
    world.logout(&bob).await.unwrap();
    expect(&world, "user", &bob.access_token, "401 invalid_token").await;
    world.impose("user", eve.user_id).await;
    expect(&world, "user", &eve.access_token, "403 banned").await;
    let (id, revoked) = add_admin(&world, "revoked", "full").await;
    let revoke = world.link.delete(&format!("/v1/admin/tokens/{id}")).bearer(&world.admin());
    revoke.send::<()>().await.unwrap();
    expect(&world, "admin", &revoked, "401 invalid_token").await;

    let (relay, (_, expired)) = (world.relay().await, add_admin(&world, "expired", "full").await);
    world.clock.advance(2 * DAY);
    for (caller, token) in [("user", ada.access_token), ("relay", relay.token), ("admin", expired)]
    {
        expect(&world, caller, &token, "401 invalid_token").await;
    }
}

#[tokio::test]
async fn a_read_only_admin_may_read_everything_and_change_nothing_but_themselves() {
    let world = patient_world().await;
    let (_, token) = add_admin(&world, "rob", "read_only").await;
    for route in Route::all(&world.link).await.iter().filter(|route| route.caller() == "admin") {
        let answer = outcome(route.request(&world, &token)).await;
        if route.method == Method::GET || route.path.starts_with("/v1/admin/me/") {
            assert!(!answer.starts_with("401") && !answer.starts_with("403"), "{}", route.name());
        } else {
            assert_eq!(answer, "403 read_only", "{}", route.name());
        }
    }
}

#[tokio::test]
async fn no_route_takes_the_bare_token_of_an_admin_with_a_second_factor() {
    let world = patient_world().await;
    let setup = world.switch("me/totp/setup", json!({})).await.unwrap();
    let totp = totp_rs::Totp::from_url(text(&setup, "otpauth_url")).unwrap();
    let code = totp.generate(world.clock.now().as_millis().unsigned_abs() / 1000).to_string();
    world.switch("me/totp/enable", json!({ "totp_code": code })).await.unwrap();
    expect(&world, "admin", &world.admin(), "401 totp_required").await;
}

#[tokio::test]
async fn a_lockdown_closes_every_route_but_admins_relays_and_the_key_document() {
    let world = patient_world().await;
    let (routes, ada) = (Route::all(&world.link).await, world.user("ada").await);
    let (relay, (_, rob)) = (world.relay().await, add_admin(&world, "rob", "read_only").await);
    world.switch("lockdown", json!({ "enabled": true })).await.unwrap();
    for route in routes {
        let ask = async |token| outcome(route.request(&world, token)).await;
        let name = route.name();
        match route.caller() {
            caller @ ("admin" | "relay") => {
                assert_eq!(ask(&ada.access_token).await, "401 invalid_token", "{name}");
                let own = if caller == "admin" { &rob } else { &relay.token };
                assert_ne!(ask(own).await, "503 lockdown", "{name}");
            }
            _ if route.path == KEY_DOCUMENT_PATH || route.path.starts_with("/v1/relays/") => {
                assert_ne!(ask(&relay.token).await, "503 lockdown", "{name}");
            }
            _ => assert_eq!(ask(&ada.access_token).await, "503 lockdown", "{name}"),
        }
    }
}

#[tokio::test]
async fn no_user_reaches_or_sees_anothers_objects() {
    let world = patient_world().await;
    let (_, ada, bob) = (world.relay().await, world.user("ada").await, world.user("bob").await);
    let mut host = world.host(&ada, "desk").await;
    assert_eq!(refusal(world.ask(&bob, "desk").await), "404 unknown_host");
    let routes = Route::all(&world.link).await;
    let (objects, views): (Vec<_>, Vec<_>) = routes
        .iter()
        .filter(|route| route.caller() == "user")
        .partition(|route| route.path.contains('{'));

    let (grant, _) = world.connect(&ada, &mut host).await;
    let ids = [ada.user_id.to_string(), ada.device_id.unwrap().to_string()];
    let hers = [ids, [grant.session_id.to_string(), "ada@".into()]].concat();
    for route in views.iter().filter(|route| route.method == Method::GET) {
        let seen = route.request(&world, &bob.access_token).send().await.unwrap().text().await;
        let seen = seen.unwrap();
        assert!(hers.iter().all(|word| !seen.contains(word)), "{}: {seen}", route.name());
    }

    for route in objects {
        let id = match route.path.split("/{").next().unwrap() {
            "/v1/leases" => {
                let desk = world.device("ada").await;
                let name = route.name().replace('/', " ");
                let mut host = world.host(&desk, &name).await;
                let (grant, ()) = tokio::join!(world.ask(&ada, &name), consent(&mut host));
                grant.unwrap().jti.to_string()
            }
            "/v1/me/logins" => {
                let spare = world.device("ada").await.access_token;
                let list: Value =
                    world.link.get("/v1/me/logins").bearer(&spare).send().await.unwrap();
                let mut logins = list["items"].as_array().unwrap().iter();
                text(logins.find(|login| login["current"] == true).unwrap(), "id")
            }
            "/v1/devices" => world.device("ada").await.device_id.unwrap().to_string(),
            _ => panic!("make one of Ada's objects for {}", route.name()),
        };
        let send = |request: reqwest::RequestBuilder| match route.path.ends_with("/feedback") {
            true => outcome(request.json(&feedback(id.parse().unwrap()))),
            false => outcome(request),
        };
        let ask = async |who: &wavry_protocol::api::Tokens| {
            send(route.request_at(&world, &who.access_token, &fill(&route.path, &id))).await
        };
        let unknown = send(route.request(&world, &bob.access_token)).await;
        assert!(unknown.starts_with("404"), "{}: {unknown}", route.name());
        assert_eq!(ask(&bob).await, unknown, "{}", route.name());
        assert_eq!(ask(&ada).await, "ok", "{}", route.name());
    }
}
