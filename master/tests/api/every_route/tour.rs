//! A day in a master's life, in which every route succeeds, and some also fail.

use serde_json::Value::Null;
use serde_json::{Value, json};
use totp_rs::Totp;
use wavry_protocol::api::{RelayRegistration, RingChange};
use wavry_protocol::ring::{self, Ring};
use wavry_protocol::signing::key_login_message;
use wavry_protocol::{RelayId, Secret, SigningKey};

use super::leaks::Visitor;
use super::text;
use crate::circle::{keys_of, update};
use crate::world::*;

const NEW_PASSWORD: &str = "battery staple";

pub(super) async fn take(v: &mut Visitor, admin: &str) {
    v.call("", "GET /openapi.json", Null).await;
    let relay = enrol_relay(v, admin).await;
    let invite = v.call(admin, "POST /v1/admin/invites", Null).await;
    let invite = Some(text(&invite, "invite").into());
    let request = wavry_protocol::api::Register { invite, ..registration("ada") };
    v.call("", "POST /v1/auth/register", json!(request)).await;
    let first = v.call("", "POST /v1/auth/login", json!(login("ada"))).await;
    let refresh = json!({ "refresh_token": first["refresh_token"] });
    let user = text(&v.call("", "POST /v1/auth/refresh", refresh).await, "access_token");

    stream(v, admin, &user).await;
    keep_ring(v, admin).await;
    log_in_by_key(v).await;
    make_mistakes(v, &user).await;
    use_sent_codes(v, &user).await;
    tend_account(v, &user).await;
    tend_admins(v, admin).await;
    run_incident(v, admin, &text(&first, "user_id"), relay).await;

    let again = wavry_protocol::api::Login { password: NEW_PASSWORD.into(), ..login("ada") };
    let user = text(&v.call("", "POST /v1/auth/login", json!(again)).await, "access_token");
    v.look().await;
    v.call(&user, "DELETE /v1/me", json!({ "password": NEW_PASSWORD })).await;
    let guest =
        text(&v.call("", "POST /v1/auth/login", json!(login("guest"))).await, "access_token");
    v.call(&guest, "POST /v1/me/delete", json!({ "password": PASSWORD })).await;
}

async fn enrol_relay(v: &mut Visitor, admin: &str) -> RelayId {
    let document = v.call("", "GET /.well-known/wavry-keys.json", Null).await;
    let enrolment = v.call(admin, "POST /v1/admin/enrollments", Null).await;
    let (key, info) = (SigningKey::generate(), relay_info());
    let relay_id = key.public_key().into();
    let answer = v.call("", "POST /v1/relays/challenge", json!({ "relay_id": relay_id })).await;
    let (challenge, root) = (text(&answer, "challenge"), text(&document, "root_key"));
    let message = RelayRegistration::message(&root.parse().unwrap(), &info.noise_key, &challenge);
    let request = RelayRegistration {
        relay_id,
        challenge,
        signature: key.sign(message.as_bytes()),
        info,
        enroll_token: Some(text(&enrolment, "enroll_token").into()),
        agreement: None,
    };
    v.call("", "GET /v1/relays/agreement", Null).await;
    v.call(admin, "GET /v1/admin/agreements", Null).await;
    let token = text(&v.call("", "POST /v1/relays/register", json!(request)).await, "token");
    let report = json!({ "info": request.info, "sessions": 0, "draining": false });
    v.call(&token, "POST /v1/relays/heartbeat", report).await;
    v.call(&token, "GET /v1/relays/revocations", Null).await;
    v.call(&token, "GET /v1/relays/ws", Null).await;
    relay_id
}

async fn stream(v: &mut Visitor, admin: &str, user: &str) {
    v.call(user, "GET /v1/ws", Null).await;
    let desk = text(&v.call("", "POST /v1/auth/login", json!(login("ada"))).await, "access_token");
    let mut host = v.link.socket("/v1/ws", &desk.as_str().into()).await.unwrap();
    claim(&mut host, "desk").await.unwrap();
    let request = json!({ "host": "desk", "session_key": CLIENT_KEY });
    let (first, ()) = tokio::join!(v.call(user, "POST /v1/leases", request), consent(&mut host));
    v.secrets.insert(grant(&mut host).await.lease.expose().into());
    let jti = text(&first, "jti");
    v.call(user, &format!("POST /v1/leases/{{jti}}/renew {jti}"), Null).await;
    v.call(admin, "GET /v1/admin/leases", Null).await;
    let invite = Some(text(&v.call(admin, "POST /v1/admin/invites", Null).await, "invite").into());
    let guest = wavry_protocol::api::Register { invite, ..registration("guest") };
    v.call("", "POST /v1/auth/register", json!(guest)).await;
    let share = json!({ "host": "desk", "username": "guest" });
    v.call(user, "POST /v1/shares", share.clone()).await;
    for route in ["GET /v1/me/notices", "GET /v1/me/relays", "GET /v1/hosts", "GET /v1/shares"] {
        v.call(user, route, Null).await;
    }
    v.call(user, "DELETE /v1/shares", share.clone()).await;
    v.call(user, "POST /v1/shares", share.clone()).await;
    v.call(user, "POST /v1/shares/withdraw", share).await;
    v.look().await;
    let report = json!(feedback(jti.parse().unwrap()));
    v.call(user, &format!("POST /v1/leases/{{jti}}/feedback {jti}"), report).await;
    v.call(user, &format!("DELETE /v1/leases/{{jti}} {jti}"), Null).await;
    v.call(admin, &format!("POST /v1/admin/leases/{{jti}}/revoke {jti}"), Null).await;
    v.call(&desk, "POST /v1/auth/logout", Null).await;
}

async fn log_in_by_key(v: &mut Visitor) {
    let login = login("ada");
    let user_id = text(&v.call("", "POST /v1/auth/login", json!(login)).await, "user_id");
    let deployment = text(&v.call("", "GET /v1/auth/deployment", Null).await, "deployment_id");
    let challenge = text(&v.call("", "POST /v1/auth/challenge", Null).await, "challenge");
    let (device, user_id) = (keys_of(&login), user_id.parse().unwrap());
    let message = key_login_message(deployment.parse().unwrap(), user_id, device.id(), &challenge);
    let request = wavry_protocol::api::KeyLogin {
        user_id,
        signing_key: device.signing_key,
        noise_key: device.noise_key,
        challenge,
        signature: device_key().sign(message.as_bytes()),
    };
    v.call("", "POST /v1/auth/key-login", json!(request)).await;
}

/// Two of three devices remove each other, and a fourth is turned away. A fifth recovers the account.
async fn keep_ring(v: &mut Visitor, admin: &str) {
    let invite = Some(text(&v.call(admin, "POST /v1/admin/invites", Null).await, "invite").into());
    v.call(
        "",
        "POST /v1/auth/register",
        json!(wavry_protocol::api::Register { invite, ..registration("ringo") }),
    )
    .await;
    let (logins, mut answers) = ([(); 4].map(|()| login("ringo")), Vec::new());
    for login in &logins {
        answers.push(v.call("", "POST /v1/auth/login", json!(login)).await);
    }
    let (token, user_id) = (
        |n: usize| text(&answers[n], "access_token"),
        text(&answers[0], "user_id").parse().unwrap(),
    );
    let keys = logins.each_ref().map(keys_of);
    let first = update(None, &logins[0], RingChange::Start { user_id, device: keys[0] });
    v.call(&token(0), "POST /v1/ring", json!(first)).await;
    let mut ring = Ring::start(&first.entry).unwrap();
    for n in [1, 2] {
        let consent = device_key().sign(ring::consent(ring.id(), keys[n].id()).as_bytes());
        v.call(&token(n), "POST /v1/ring/applications", json!({ "consent": consent })).await;
        let add = update(Some(&ring), &logins[0], RingChange::Add { device: keys[n], consent });
        v.call(&token(0), "POST /v1/ring", json!(add)).await;
        ring.append(&add.entry).unwrap();
    }
    for route in
        ["GET /v1/ring", "GET /v1/devices", &format!("DELETE /v1/devices/{{id}} {}", keys[3].id())]
    {
        v.call(&token(0), route, Null).await;
    }
    let removal = |by: usize, of: usize| {
        update(Some(&ring), &logins[by], RingChange::Remove { device_id: keys[of].id() })
    };
    v.call(&token(1), "POST /v1/ring", json!(removal(1, 2))).await;
    v.call(
        "",
        "POST /v1/ring/crossed",
        json!({ "user_id": user_id, "entry": removal(2, 1).entry }),
    )
    .await;

    let new = login("ringo");
    let (user, device) =
        (text(&v.call("", "POST /v1/auth/login", json!(new)).await, "access_token"), keys_of(&new));
    v.call(
        "",
        "POST /v1/recovery/request",
        json!({ "email": new.email, "device_id": device.id() }),
    )
    .await;
    let approval = json!({ "token": v.outbox.next().await.token() });
    v.call("", "GET /recover", Null).await;
    let ticket = v.call(&user, "POST /v1/recovery/approve", approval).await["ticket_id"].take();
    let start = update(None, &new, RingChange::Start { user_id, device });
    v.call(&user, "POST /v1/recovery/finalise", json!({ "ticket_id": ticket, "update": start }))
        .await;
}

/// What is refused is often a secret too: a password in the wrong box, or another master's token.
async fn make_mistakes(v: &mut Visitor, user: &str) {
    let stray = Secret::random();
    let stray = stray.expose();
    for body in [
        json!({ "email": "ada@example.com", "password": "a wrong password" }),
        json!({ "email": "a wrong password", "password": PASSWORD }),
        json!({ "email": "ada@example.com", "password": PASSWORD, "device": PASSWORD }),
    ] {
        v.fail("", "POST /v1/auth/login", body).await;
    }
    let request =
        wavry_protocol::api::Register { invite: Some(stray.into()), ..registration("bob") };
    v.fail("", "POST /v1/auth/register", json!(request)).await;
    v.fail("", "POST /v1/auth/refresh", json!({ "refresh_token": stray })).await;
    v.fail(user, &format!("GET /v1/nothing?token={stray}"), Null).await;
    v.fail(user, "GET /v1/admin/me", Null).await;
    v.fail(stray, "GET /v1/me", Null).await;
}

/// Notes a new second factor's secret, and returns two codes that can be used in turn.
fn codes(v: &mut Visitor, setup: &Value) -> [String; 2] {
    let totp = Totp::from_url(text(setup, "otpauth_url")).unwrap();
    v.secrets.insert(hex::encode(totp.secret().as_bytes()));
    let now = wavry_service::wall_clock().as_millis().unsigned_abs() / 1000;
    [now, now + 30].map(|time| totp.generate(time).to_string())
}

async fn use_sent_codes(v: &mut Visitor, user: &str) {
    let setup = json!({ "channel": "sms", "phone": "+12025550123", "password": PASSWORD });
    v.call(user, "POST /v1/auth/factors/setup", setup).await;
    v.look().await;
    let enable = json!({ "channel": "sms", "code": v.outbox.code().await });
    let codes = v.call(user, "POST /v1/auth/factors/enable", enable).await["recovery_codes"].take();
    v.call(user, "POST /v1/auth/recovery-codes/saved", json!({ "code": codes[0] })).await;
    v.call("", "POST /v1/auth/send-code", json!(login("ada"))).await;
    v.secrets.insert(v.outbox.code().await);
    v.call(user, "POST /v1/auth/step-up/send", json!({})).await;
    v.look().await;
    let code = json!({ "code": v.outbox.code().await });
    v.call(user, "POST /v1/auth/step-up", code).await;
    let disable = json!({ "channel": "sms", "password": PASSWORD, "totp_code": codes[0] });
    v.call(user, "POST /v1/auth/factors/disable", disable).await;
}

async fn tend_account(v: &mut Visitor, user: &str) {
    let spare = text(&v.call("", "POST /v1/auth/login", json!(login("ada"))).await, "access_token");
    let logins = v.call(&spare, "GET /v1/me/logins", Null).await;
    let own = logins["items"].as_array().unwrap().iter().find(|login| login["current"] == true);
    v.call(user, &format!("DELETE /v1/me/logins/{{id}} {}", text(own.unwrap(), "id")), Null).await;
    for route in ["GET /v1/me", "GET /v1/me/sessions", "GET /v1/me/export"] {
        v.call(user, route, Null).await;
    }

    let proof = |code: &Value| json!({ "password": PASSWORD, "totp_code": code });
    let setup = v.call(user, "POST /v1/auth/totp/setup", proof(&Null)).await;
    let [first, second] = codes(v, &setup);
    v.look().await;
    v.call(user, "POST /v1/auth/totp/enable", json!({ "code": first })).await;
    let new = v.call(user, "POST /v1/auth/totp/recovery-codes", proof(&second.into())).await;
    v.look().await;
    v.call(user, "POST /v1/auth/totp/disable", proof(&new["recovery_codes"][0])).await;
    let change = json!({ "password": PASSWORD, "new_password": NEW_PASSWORD });
    v.call(user, "POST /v1/auth/password", change).await;
}

async fn tend_admins(v: &mut Visitor, admin: &str) {
    let new = json!({ "name": "rob", "role": "read_only" });
    let first = v.call(admin, "POST /v1/admin/admins", new).await;
    let rob = text(&first, "token");
    v.call(admin, "POST /v1/admin/admins/{name}/role rob", json!({ "role": "full" })).await;
    let second = v.call(&rob, "POST /v1/admin/me/tokens", Null).await;
    v.call(&rob, "POST /v1/admin/me/session", Null).await;
    let setup = v.call(&rob, "POST /v1/admin/me/totp/setup", Null).await;
    let [one, two] = codes(v, &setup).map(|code| json!({ "totp_code": code }));
    let session = text(&v.call(&rob, "POST /v1/admin/me/totp/enable", one).await, "session_token");
    v.fail(&rob, "POST /v1/admin/me/session", json!({ "totp_code": "a wrong code" })).await;
    v.call(&session, "POST /v1/admin/me/totp/disable", two).await;
    v.call(&session, "DELETE /v1/admin/me/session", Null).await;

    for kind in ["invites", "enrollments"] {
        let id = text(&v.call(admin, &format!("POST /v1/admin/{kind}"), Null).await, "id");
        v.look().await;
        v.call(admin, &format!("DELETE /v1/admin/{kind}/{{id}} {id}"), Null).await;
    }
    v.call(&rob, &format!("DELETE /v1/admin/me/tokens/{{id}} {}", text(&second, "id")), Null).await;
    v.call(admin, &format!("DELETE /v1/admin/tokens/{{id}} {}", text(&first, "id")), Null).await;
    v.call(admin, "DELETE /v1/admin/admins/{name} rob", Null).await;
}

async fn run_incident(v: &mut Visitor, admin: &str, user_id: &str, relay: RelayId) {
    let canary = v.call(admin, "POST /v1/admin/canaries", json!({ "name": "wiki" })).await;
    v.fail(&text(&canary, "token"), "GET /v1/admin/me", Null).await;
    v.look().await;
    v.call(admin, &format!("DELETE /v1/admin/canaries/{{id}} {}", text(&canary, "id")), Null).await;
    v.call(admin, &format!("GET /v1/admin/relays/{{id}}/sessions {relay}"), Null).await;
    v.call(
        admin,
        &format!("POST /v1/admin/relays/{{id}}/warn {relay}"),
        json!({ "message": "it spied" }),
    )
    .await;
    for on in [true, false] {
        v.call(admin, "POST /v1/admin/lockdown", json!({ "enabled": on })).await;
        v.call(admin, "POST /v1/admin/config", json!({ "relay_mode_enabled": !on })).await;
    }
    let why = json!({ "reason": "slow" });
    v.call(admin, &format!("POST /v1/admin/relays/{{id}}/quarantine {relay}"), why).await;
    v.call(admin, &format!("GET /v1/admin/relays/{{id}} {relay}"), Null).await;
    v.call(admin, &format!("POST /v1/admin/relays/{{id}}/release {relay}"), Null).await;
    for (kind, id) in [("user", user_id), ("relay", &relay.to_string())] {
        let ban = json!({ "target_type": kind, "target_id": id, "reason": "abuse" });
        let id = text(&v.call(admin, "POST /v1/admin/bans", ban).await, "id");
        v.call(admin, &format!("DELETE /v1/admin/bans/{{id}} {id}"), Null).await;
    }
    v.call(admin, &format!("GET /v1/admin/users/{{id}} {user_id}"), Null).await;
    v.call(admin, &format!("POST /v1/admin/users/{{id}}/reset-devices {user_id}"), Null).await;

    v.call(admin, "GET /v1/admin/overview", Null).await;
    v.call(admin, "GET /v1/admin/names", Null).await;

    let keys = v.call(admin, "POST /v1/admin/keys/rotate", Null).await;
    let kid = json!({ "kid": keys["signing_keys"][0]["kid"] });
    v.call(admin, "POST /v1/admin/keys/revoke", kid).await;
    v.call(admin, "POST /v1/admin/keys/reset-encryption", Null).await;
    for view in "me admins tokens invites enrollments users relays bans config keys canaries audit"
        .split(' ')
    {
        v.call(admin, &format!("GET /v1/admin/{view}"), Null).await;
    }
}
