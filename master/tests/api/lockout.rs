//! Back-off for guessers, and the owner's way past it.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use wavry_master::Settings;
use wavry_protocol::api::{Login, Problem, Tokens};

use crate::world::*;

const HOME: &str = "192.0.2.1";
const AWAY: &str = "192.0.2.2";
const WRONG: &str = "401 invalid_credentials";
const WAIT: &str = "429 rate_limited";

/// Behind a proxy, so that a test can call from any address. Waits outlast the slowest test.
async fn world(change: impl FnOnce(&mut Settings)) -> World {
    let world = World::with(|s| {
        s.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()];
        s.accounts.lockout_first_secs = 600;
        change(s);
    })
    .await;
    world.register("ada", None).await.unwrap();
    world
}

fn guess(name: &str) -> Login {
    Login { password: "a wrong guess".into(), ..login(name) }
}

impl World {
    /// The outcome, and any `Retry-After`.
    async fn knock(&self, address: &str, login: &Login) -> (String, Duration) {
        let request = browser().post(self.url("/v1/auth/login")).header("x-forwarded-for", address);
        let response = request.json(login).send().await.unwrap();
        if response.status().is_success() {
            return ("in".into(), Duration::ZERO);
        }
        let wait = response.headers().get("retry-after");
        let wait = wait.map_or(0, |wait| wait.to_str().unwrap().parse().unwrap());
        let Problem { status, code, .. } = response.json().await.unwrap();
        (format!("{status} {code}"), Duration::from_secs(wait))
    }

    async fn try_from(&self, address: &str, login: &Login) -> String {
        self.knock(address, login).await.0
    }
}

#[tokio::test]
async fn a_person_may_mistype_a_few_times_and_a_login_forgives_it() {
    let world = world(|_| {}).await;
    for _ in 0..2 {
        for _ in 0..4 {
            assert_eq!(world.try_from(HOME, &guess("ada")).await, WRONG);
        }
        assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    }
}

#[tokio::test]
async fn the_wait_doubles_alike_for_known_and_unknown_emails() {
    let world = world(|s| s.accounts.lockout_failures = 1).await;
    for name in ["ada", "nobody"] {
        for due in [10 * MINUTE, 20 * MINUTE, 40 * MINUTE, HOUR] {
            assert_eq!(world.try_from(AWAY, &guess(name)).await, WRONG);
            let hashes = world.metric("password_hashes_total").await;
            let (answer, wait) = world.knock(AWAY, &login(&name.to_uppercase())).await;
            assert_eq!(answer, WAIT);
            assert!(wait <= due && wait > due - 4 * MINUTE, "{wait:?}");
            assert_eq!(world.metric("password_hashes_total").await, hashes);
            world.clock.advance(wait);
        }
    }
    assert_eq!(world.try_from(AWAY, &login("ada")).await, "in");
}

#[tokio::test]
async fn a_lock_outlasts_midnight_and_a_restart_and_is_forgotten_in_a_day() {
    let world = world(|s| s.accounts.lockout_failures = 2).await;
    let today = Duration::from_millis(world.clock.now().as_millis() as u64 % 86_400_000);
    world.clock.advance(2 * DAY - today - 2 * MINUTE);
    for _ in 0..2 {
        world.try_from(AWAY, &guess("ada")).await;
    }
    world.clock.advance(3 * MINUTE);
    let world = world.restart().await;
    assert_eq!(world.try_from(AWAY, &login("ada")).await, WAIT);
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    let stored = crate::database::contents(&world.settings).await;
    assert!(stored.contains("strikes") && !stored.contains("192.0.2"));

    world.clock.advance(DAY);
    let left = "SELECT id FROM strikes UNION SELECT id FROM familiar_addresses";
    assert!(world.restart().await.column(left).await.is_empty());
}

#[tokio::test]
async fn strangers_cannot_lock_the_owner_out_of_a_known_device_or_address() {
    let world = world(|s| s.accounts.lockout_account_failures = 3).await;
    let laptop = login("ada");
    assert_eq!(world.try_from(HOME, &laptop).await, "in");
    for name in ["ada", "nobody"] {
        for n in 1..=3 {
            assert_eq!(world.try_from(&format!("198.51.100.{n}"), &guess(name)).await, WRONG);
        }
        assert_eq!(world.try_from("198.51.100.4", &login(name)).await, WAIT);
    }
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    assert_eq!(world.try_from("198.51.100.1", &laptop).await, "in");
    assert_eq!(world.try_from("198.51.100.4", &login("ada")).await, WAIT);
}

async fn refresh_from(world: &World, address: &str, tokens: &Tokens) -> Tokens {
    let request = browser().post(world.url("/v1/auth/refresh")).header("x-forwarded-for", address);
    let request = request.json(&json!({"refresh_token": tokens.refresh_token}));
    request.send().await.unwrap().json().await.unwrap()
}

#[tokio::test]
async fn a_login_makes_one_address_familiar_until_the_password_changes() {
    let world = world(|s| s.accounts.lockout_account_failures = 1).await;
    let ada = refresh_from(&world, AWAY, &world.device("ada").await).await;
    let ada = refresh_from(&world, HOME, &ada).await;
    assert_eq!(world.try_from("198.51.100.1", &guess("ada")).await, WRONG);
    assert_eq!(world.try_from(AWAY, &login("ada")).await, WAIT);
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    let change = json!({"password": PASSWORD, "new_password": "another one"});
    world.send(&ada, "auth/password", change).await.unwrap();
    assert_eq!(world.try_from(HOME, &guess("ada")).await, WAIT);
}

#[tokio::test]
async fn refreshing_at_new_addresses_does_not_buy_endless_guesses() {
    let world = world(|s| s.accounts.lockout_account_failures = 2).await;
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    let mut stolen = world.device("ada").await;
    for (n, expected) in [(1, WRONG), (2, WRONG), (3, WAIT)] {
        let address = format!("198.51.100.{n}");
        stolen = refresh_from(&world, &address, &stolen).await;
        assert_eq!(world.try_from(&address, &guess("ada")).await, expected);
    }
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
}

#[tokio::test]
async fn naming_a_known_device_does_not_buy_endless_guesses() {
    let world = world(|s| s.accounts.lockout_account_failures = 2).await;
    let laptop = login("ada");
    world.try_from(HOME, &laptop).await;
    let guess = Login { device: laptop.device.clone(), ..guess("ada") };
    for (n, expected) in [(1, WRONG), (2, WRONG), (3, WAIT)] {
        assert_eq!(world.try_from(&format!("198.51.100.{n}"), &guess).await, expected);
    }
    assert_eq!(world.try_from(HOME, &laptop).await, "in");
}

#[tokio::test]
async fn an_address_that_tries_many_accounts_is_banned_for_a_while() {
    let world = world(|s| s.accounts.address_ban_failures = 3).await;
    let laptop = login("ada");
    for name in ["a", "b", "c"] {
        assert_eq!(world.try_from(AWAY, &laptop).await, "in");
        assert_eq!(world.try_from(AWAY, &guess(name)).await, WRONG);
    }
    let (answer, wait) = world.knock(AWAY, &login("ada")).await;
    assert_eq!(answer, WAIT);
    assert_eq!(world.try_from(AWAY, &laptop).await, "in");
    assert_eq!(world.try_from(HOME, &login("ada")).await, "in");
    assert_eq!(world.records("event=address_banned").await.len(), 1);
    world.clock.advance(wait);
    assert_eq!(world.try_from(AWAY, &guess("d")).await, WRONG);
    assert_eq!(world.try_from(AWAY, &login("ada")).await, "in");
}

#[tokio::test]
async fn wrong_codes_count_and_a_missing_one_does_not() {
    let world = world(|s| s.accounts.lockout_failures = 2).await;
    world.add_factor(&world.device("ada").await).await;
    let wrong = Login { totp_code: Some("wrong".into()), ..login("ada") };
    for _ in 0..2 {
        assert_eq!(world.try_from(AWAY, &login("ada")).await, "401 totp_required");
        assert_eq!(world.try_from(AWAY, &wrong).await, "401 invalid_totp");
    }
    assert_eq!(world.try_from(AWAY, &wrong).await, WAIT);
}

#[tokio::test]
async fn a_login_that_guesses_the_password_locks_only_itself() {
    let world = world(|s| s.accounts.lockout_failures = 1).await;
    let (stolen, own) = (world.device("ada").await, world.device("ada").await);
    let change = |password| json!({"password": password, "new_password": "another one"});
    assert_eq!(refusal(world.send(&stolen, "auth/password", change("a guess")).await), WRONG);
    assert_eq!(refusal(world.send(&stolen, "auth/password", change(PASSWORD)).await), WAIT);
    world.send(&own, "auth/password", change(PASSWORD)).await.unwrap();
}

async fn verdicts_on_guesses_at_once(replicas: &[&World]) -> usize {
    let guess = guess("ada");
    let guesses = replicas.iter().cycle().take(12).map(|world| world.try_from(AWAY, &guess));
    let answers = join_all(guesses).await;
    assert!(answers.iter().all(|answer| answer == WRONG || answer == WAIT), "{answers:?}");
    answers.iter().filter(|answer| *answer == WRONG).count()
}

#[tokio::test]
async fn guesses_made_at_once_get_no_more_verdicts() {
    assert_eq!(verdicts_on_guesses_at_once(&[&world(|_| {}).await]).await, 5);
}

#[tokio::test]
#[ignore = "needs a PostgreSQL server's URL in WAVRY_TEST_POSTGRES"]
async fn lockout_holds_across_replicas() {
    let one = world(|_| {}).await;
    assert_eq!(verdicts_on_guesses_at_once(&[&one, &one.replica().await]).await, 5);
}
