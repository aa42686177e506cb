//! TOTP and recovery codes.

use std::time::Duration;

use totp_rs::Totp;
use wavry_protocol::Secret;
use wavry_protocol::api::*;

use crate::world::*;

const STEP: Duration = Duration::from_secs(30);

pub(crate) struct Factor {
    pub(crate) totp: Totp,
    pub(crate) recovery_codes: Vec<Secret>,
    first_code: String,
}

impl World {
    async fn setup(&self, who: &Tokens, password: &str, code: Option<&str>) -> Answer<Totp> {
        let request = TotpSetup { password: password.into(), totp_code: code.map(Into::into) };
        let request =
            self.link.post("/v1/auth/totp/setup").bearer(&who.access_token).json(&request);
        let made: TotpSecret = request.send().await?;
        let totp = Totp::from_url(made.otpauth_url.expose()).unwrap();
        assert_eq!(totp.secret().to_base32(), made.secret.expose());
        Ok(totp)
    }

    async fn enable(&self, who: &Tokens, code: &str) -> Answer<RecoveryCodes> {
        let request = self.link.post("/v1/auth/totp/enable").bearer(&who.access_token);
        request.json(&TotpEnable { code: code.into() }).send().await
    }

    fn code(&self, totp: &Totp) -> String {
        totp.generate(self.clock.now().as_millis() as u64 / 1000).to_string()
    }

    async fn login_with(&self, code: &str) -> Answer<Tokens> {
        self.login(&Login { totp_code: Some(code.into()), ..login("ada") }).await
    }

    pub(crate) async fn add_factor(&self, who: &Tokens) -> Factor {
        let totp = self.setup(who, PASSWORD, None).await.unwrap();
        let first_code = self.code(&totp);
        let RecoveryCodes { recovery_codes } = self.enable(who, &first_code).await.unwrap();
        Factor { totp, recovery_codes, first_code }
    }
}

#[tokio::test]
async fn a_second_factor_counts_only_once_its_first_code_is_given() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    assert_eq!(refusal(world.enable(&ada, "123456").await), "409 totp_not_set_up");
    assert_eq!(refusal(world.setup(&ada, "a wrong guess", None).await), "401 invalid_credentials");
    let totp = world.setup(&ada, PASSWORD, None).await.unwrap();
    assert_eq!(refusal(world.enable(&ada, "wrong").await), "401 invalid_totp");
    world.login(&login("ada")).await.unwrap();

    world.enable(&ada, &world.code(&totp)).await.unwrap();
    assert!(world.me(&ada.access_token).await.unwrap().totp_enabled);
    assert_eq!(refusal(world.login(&login("ada")).await), "401 totp_required");
    let guess = Login { password: "a wrong guess".into(), ..login("ada") };
    assert_eq!(refusal(world.login(&guess).await), "401 invalid_credentials");
}

#[tokio::test]
async fn an_abandoned_setup_cannot_be_enabled() {
    let world = World::with(|s| s.access_token_life_secs = 3600).await;
    let ada = world.user("ada").await;
    let totp = world.setup(&ada, PASSWORD, None).await.unwrap();
    world.clock.advance(STEP * 30);
    assert_eq!(refusal(world.enable(&ada, &world.code(&totp)).await), "409 totp_not_set_up");
}

#[tokio::test]
async fn a_code_works_once_even_in_a_race() {
    let world = World::new().await;
    let factor = world.add_factor(&world.user("ada").await).await;
    assert_eq!(refusal(world.login_with(&factor.first_code).await), "401 invalid_totp");

    world.clock.advance(STEP);
    let code = world.code(&factor.totp);
    let spaced = format!("{} {}", &code[..3], &code[3..]);
    let (first, second) = tokio::join!(world.login_with(&spaced), world.login_with(&spaced));
    assert!(first.is_ok() || second.is_ok());
    assert_eq!(refusal(first.and(second)), "401 invalid_totp");
}

#[tokio::test]
async fn an_old_code_is_refused() {
    let world = World::new().await;
    let factor = world.add_factor(&world.user("ada").await).await;
    world.clock.advance(STEP);
    let code = world.code(&factor.totp);
    world.clock.advance(2 * STEP);
    assert_eq!(refusal(world.login_with(&code).await), "401 invalid_totp");
}

#[tokio::test]
async fn a_recovery_code_stands_in_once_and_for_its_owner_only() {
    let world = World::new().await;
    let ada = world.add_factor(&world.user("ada").await).await;
    let bob = world.add_factor(&world.user("bob").await).await;
    assert_eq!(refusal(world.login_with(bob.recovery_codes[0].expose()).await), "401 invalid_totp");
    let code = ada.recovery_codes[0].expose();
    world.login_with(&code.to_uppercase()).await.unwrap();
    assert_eq!(refusal(world.login_with(code).await), "401 invalid_totp");
}

#[tokio::test]
async fn replacing_the_second_factor_needs_the_current_one_and_voids_its_codes() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let old = world.add_factor(&ada).await;
    assert_eq!(refusal(world.setup(&ada, PASSWORD, None).await), "401 totp_required");
    let new = world.setup(&ada, PASSWORD, Some(old.recovery_codes[0].expose())).await.unwrap();
    world.enable(&ada, &world.code(&new)).await.unwrap();

    world.clock.advance(STEP);
    for code in [old.recovery_codes[1].expose(), &world.code(&old.totp)] {
        assert_eq!(refusal(world.login_with(code).await), "401 invalid_totp");
    }
    world.login_with(&world.code(&new)).await.unwrap();
}

#[tokio::test]
async fn guessing_codes_from_many_addresses_is_limited() {
    let mut world =
        World::with(|s| s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()]).await;
    world.add_factor(&world.user("ada").await).await;
    world.reload(|s| s.limits.auth_per_minute = 1);
    let guess = Login { totp_code: Some("wrong".into()), ..login("ada") };
    for (address, status) in [("192.0.2.1", 401), ("192.0.2.2", 429)] {
        let request =
            browser().post(world.url("/v1/auth/login")).header("x-forwarded-for", address);
        assert_eq!(request.json(&guess).send().await.unwrap().status(), status);
    }
}

#[tokio::test]
async fn new_recovery_codes_and_turning_the_factor_off_each_need_it() {
    let world = World::new().await;
    let ada = world.user("ada").await;
    let send = async |route: &str, code: Option<&Secret>| {
        let body = serde_json::json!({"password": PASSWORD, "totp_code": code});
        world.send(&ada, &format!("auth/totp/{route}"), body).await
    };
    for route in ["recovery-codes", "disable"] {
        assert_eq!(refusal(send(route, None).await), "409 totp_not_enabled");
    }
    let old = world.add_factor(&ada).await.recovery_codes;
    for route in ["recovery-codes", "disable"] {
        assert_eq!(refusal(send(route, None).await), "401 totp_required");
    }
    let new = send("recovery-codes", Some(&old[0])).await.unwrap();
    let new: RecoveryCodes = serde_json::from_value(new).unwrap();
    assert_eq!(refusal(send("disable", Some(&old[1])).await), "401 invalid_totp");
    send("disable", Some(&new.recovery_codes[0])).await.unwrap();
    world.login(&login("ada")).await.unwrap();
    assert!(world.column("SELECT digest FROM recovery_codes").await.is_empty());
}
