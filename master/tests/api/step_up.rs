//! Asking for the second factor again, by risk.

use serde_json::{Value, json};
use wavry_protocol::api::{Grant, Login, RingChange, Tokens};
use wavry_protocol::ring::Ring;

use crate::audit::each;
use crate::circle::{keys_of, update};
use crate::leases::claims;
use crate::world::*;

const ASKED: &str = "403 step_up_required";

impl World {
    pub(crate) async fn step_up(&self, who: &Tokens, code: &str) -> Answer<Value> {
        self.post_as(who, "/v1/auth/step-up", json!({ "code": code })).await
    }

    /// Tries a guarded operation that would change nothing.
    pub(crate) async fn is_asked(&self, who: &Tokens) -> bool {
        self.is_asked_at(who, "192.0.2.1").await
    }

    /// `address` counts only if loopback is a trusted proxy.
    async fn is_asked_at(&self, who: &Tokens, address: &str) -> bool {
        let request = browser().post(self.url("/v1/shares")).bearer_auth(who.access_token.expose());
        let request = request
            .header("x-forwarded-for", address)
            .json(&json!({ "host": "none", "username": "bob" }));
        let problem: Value = request.send().await.unwrap().json().await.unwrap();
        assert!(
            problem["code"] == "step_up_required" || problem["code"] == "unknown_host",
            "{problem}"
        );
        problem["code"] == "step_up_required"
    }

    async fn confirm_saved(&self, who: &Tokens, code: &str) -> Answer<Value> {
        self.post_as(who, "/v1/auth/recovery-codes/saved", json!({ "code": code })).await
    }

    async fn ask_for_rate(&self, who: &Tokens, kbps: u32) -> Answer<Grant> {
        let request = json!({ "host": "desk", "session_key": CLIENT_KEY, "kbps": kbps });
        self.link.post("/v1/leases").bearer(&who.access_token).json(&request).send().await
    }

    /// Oldest first.
    pub(crate) async fn decisions(&self) -> Vec<String> {
        let records = self.records("event=high_risk_operation").await;
        each(&records, "detail").into_iter().rev().map(str::to_owned).collect()
    }
}

#[tokio::test]
async fn step_ups_with_no_code_cannot_fill_the_audit_trail() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    world.add_factor(&ada).await;
    for _ in 0..40 {
        assert_eq!(refusal(world.step_up(&ada, "").await), "401 totp_required");
    }
    let records = world.admin_view("audit?event=login_failure").await;
    assert!((1..40).contains(&records["items"].as_array().unwrap().len()), "{records}");
}

#[tokio::test]
async fn a_risky_lease_needs_a_step_up_which_lasts_four_hours_for_that_login() {
    let world = World::with(|s| s.access_token_life_secs = 86_400).await;
    let (_, ada, desk) = (world.relay().await, world.user("ada").await, world.device("ada").await);
    let (codes, mut host) =
        (world.add_factor(&ada).await.recovery_codes, world.host(&desk, "desk").await);
    let asked = world.ask(&ada, "desk").await.unwrap_err().to_string();
    assert!(asked.contains("(totp)") && asked.ends_with("(step_up_required)"), "{asked}");
    for (code, answer) in [("", "401 totp_required"), ("wrong", "401 invalid_totp")] {
        assert_eq!(refusal(world.step_up(&ada, code).await), answer);
    }
    assert_eq!(refusal(world.ask(&ada, "desk").await), ASKED);

    world.step_up(&ada, codes[0].expose()).await.unwrap();
    world.connect(&ada, &mut host).await;
    let risk = "operation=lease score=4 factors=new_device,codes_not_saved outcome=";
    assert_eq!(
        world.decisions().await,
        [format!("{risk}step_up_required"), format!("{risk}stepped_up")]
    );
    assert!(world.is_asked(&desk).await);
    world.clock.advance(4 * HOUR - 5 * MINUTE);
    assert!(!world.is_asked(&ada).await);
    world.clock.advance(5 * MINUTE);
    assert!(world.is_asked(&ada).await);
}

#[tokio::test]
async fn a_code_at_login_counts_and_hosting_consent_and_renewals_never_ask() {
    let world = World::with(|s| s.risk.step_up_life_secs = 200).await;
    let (relay, desk) = (world.relay().await, world.user("ada").await);
    let code = world.add_factor(&desk).await.recovery_codes.pop();
    let laptop = world.login(&Login { totp_code: code, ..login("ada") }).await.unwrap();
    let (first, _) = world.connect(&laptop, &mut world.host(&desk, "desk").await).await;
    world.clock.advance(4 * MINUTE);
    world.beat(&relay, |_| {}).await.unwrap();
    for who in [&desk, &laptop] {
        assert!(world.is_asked(who).await);
        world.renew(who, first.jti).await.unwrap();
    }
}

#[tokio::test]
async fn a_user_with_no_factor_passes_and_is_recorded_once_an_hour() {
    let world = World::with(|s| s.access_token_life_secs = 86_400).await;
    let ada = world.user("ada").await;
    for records in [1, 2] {
        for _ in 0..3 {
            assert!(!world.is_asked(&ada).await);
        }
        let record = "operation=share score=4 factors=new_device,codes_not_saved outcome=no_factor";
        assert_eq!(world.decisions().await, [record].repeat(records));
        world.clock.advance(HOUR);
    }
    assert_eq!(refusal(world.step_up(&ada, "anything").await), "409 totp_not_enabled");
    world.add_factor(&ada).await;
    assert!(world.is_asked(&ada).await);
}

#[tokio::test]
async fn every_ring_entry_but_the_first_is_guarded() {
    let (world, device) = (World::new().await, login("ada"));
    let user_id = world.register("ada", None).await.unwrap().user_id;
    let ada = world.login(&device).await.unwrap();
    let codes = world.add_factor(&ada).await.recovery_codes;
    let first = update(None, &device, RingChange::Start { user_id, device: keys_of(&device) });
    world.post_as(&ada, "/v1/ring", json!(first)).await.unwrap();
    let [next, posing] = [Some(&Ring::start(&first.entry).unwrap()), None]
        .map(|ring| json!(update(ring, &device, RingChange::Sync)));
    assert_eq!(refusal(world.post_as(&ada, "/v1/ring", posing).await), "409 ring_moved");
    assert_eq!(refusal(world.post_as(&ada, "/v1/ring", next.clone()).await), ASKED);
    world.step_up(&ada, codes[0].expose()).await.unwrap();
    world.post_as(&ada, "/v1/ring", next).await.unwrap();
}

#[tokio::test]
async fn only_a_recovery_code_confirms_them_as_saved_and_only_until_they_are_replaced() {
    let world = World::new().await;
    let (ada, bob) = (world.user("ada").await, world.user("bob").await);
    let (codes, others) =
        (world.add_factor(&ada).await.recovery_codes, world.add_factor(&bob).await.recovery_codes);
    assert_eq!(refusal(world.confirm_saved(&ada, others[0].expose()).await), "401 invalid_totp");
    assert!(world.is_asked(&ada).await);
    world.confirm_saved(&ada, codes[0].expose()).await.unwrap();
    assert!(!world.is_asked(&ada).await && world.is_asked(&bob).await);
    let proof = json!({ "password": PASSWORD, "totp_code": codes[0] });
    world.post_as(&ada, "/v1/auth/totp/recovery-codes", proof).await.unwrap();
    assert!(world.is_asked(&ada).await);
}

#[tokio::test]
async fn a_changed_address_counts_however_often_it_asks_and_a_week_old_device_is_not_new() {
    let world = World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    let ada = world.user("ada").await;
    let codes = world.add_factor(&ada).await.recovery_codes;
    world.confirm_saved(&ada, codes[0].expose()).await.unwrap();
    let elsewhere = async |ada| {
        [world.is_asked_at(ada, "192.0.2.7").await, world.is_asked_at(ada, "192.0.2.7").await]
    };
    assert_eq!(elsewhere(&ada).await, [true; 2]);
    world.clock.advance(DAY);
    let ada = world.refresh(&ada).await.unwrap();
    assert!(
        world.is_asked_at(&ada, "192.0.2.7").await && !world.is_asked_at(&ada, "127.0.0.1").await
    );
    assert!(!crate::database::contents(&world.settings).await.contains("192.0.2.7"));

    world.clock.advance(6 * DAY);
    let ada = world.refresh(&ada).await.unwrap();
    assert!(!world.is_asked_at(&ada, "127.0.0.1").await);
    assert_eq!(elsewhere(&ada).await, [false; 2]);
}

#[tokio::test]
async fn more_than_the_default_bandwidth_is_a_risk_is_bounded_and_outlasts_renewals() {
    let mut world = World::with(|s| (s.soft_kbps, s.hard_kbps) = (500, 1000)).await;
    let (_, ada) = (world.relay().await, world.user("ada").await);
    let (codes, mut host) =
        (world.add_factor(&ada).await.recovery_codes, world.host(&ada, "desk").await);
    world.confirm_saved(&ada, codes[0].expose()).await.unwrap();
    world.connect(&ada, &mut host).await;
    for (kbps, answer) in [(0, "400 invalid_rate"), (1001, ASKED), (2001, "400 invalid_rate")] {
        assert_eq!(refusal(world.ask_for_rate(&ada, kbps).await), answer);
    }
    world.step_up(&ada, codes[0].expose()).await.unwrap();
    let (first, ()) = tokio::join!(world.ask_for_rate(&ada, 2000), consent(&mut host));
    let first = first.unwrap();
    let renewed = world.renew(&ada, first.jti).await.unwrap();
    world.reload(|s| s.max_kbps = Some(1500));
    let lowered = world.renew(&ada, renewed.jti).await.unwrap();
    for (grant, rates) in [(first, (1000, 2000)), (renewed, (1000, 2000)), (lowered, (750, 1500))] {
        let lease = claims(&world, &grant).await;
        assert_eq!((lease.soft_kbps.get(), lease.hard_kbps.get()), rates);
    }
}

#[tokio::test]
async fn wrong_codes_lock_a_login_out_and_a_right_one_forgives_no_wrong_password() {
    let world = World::with(|s| s.accounts.lockout_first_secs = 600).await;
    let (ada, other) = (world.user("ada").await, world.device("ada").await);
    let codes = world.add_factor(&ada).await.recovery_codes;
    for _ in 0..4 {
        world
            .post_as(&ada, "/v1/auth/totp/disable", json!({ "password": "a guess" }))
            .await
            .unwrap_err();
    }
    world.step_up(&ada, codes[0].expose()).await.unwrap();
    assert_eq!(refusal(world.step_up(&ada, "wrong").await), "401 invalid_totp");
    assert_eq!(refusal(world.step_up(&ada, codes[1].expose()).await), "429 rate_limited");
    world.step_up(&other, codes[1].expose()).await.unwrap();
}
