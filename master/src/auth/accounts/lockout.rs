//! Slowing down whoever guesses, without shutting the owner out.
//!
//! Failures count against the email that was typed, whether or not it has an account. Counts and
//! addresses go by daily pseudonyms, and so are looked for under today's and yesterday's.

use sqlx::{AnyConnection, Result, query};
use wavry_protocol::{DeviceId, Timestamp, UserId};

use super::backoff::{Failures, Rule};
use crate::auth::devices;
use crate::auth::logins::Caller;
use crate::base::clock::{Clock, DAY};
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::base::ids::{DeviceRef, LoginId};
use crate::platform::audit::{self, Salts};
use crate::platform::core::Core;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;

/// Past this, the rows with the fewest failures go first.
const MAX_ROWS: i64 = 1_000_000;

/// What a caller shows besides an address.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Nothing,
    /// A claim, which anyone who has seen the device's public key can make.
    Device(DeviceId),
    Login(Caller),
}

/// The counts that one attempt is held to.
pub(super) struct Lockout(Vec<(Rule, String)>);

impl Lockout {
    pub(super) async fn of(
        clock: &Clock,
        keys: &Keys,
        db: &mut AnyConnection,
        (email, user): (&str, Option<UserId>),
        origin: Origin,
        via: Via,
    ) -> Result<Self> {
        // An id that nobody has costs the same queries as one that somebody has.
        let (user, address) = (user.unwrap_or_else(UserId::random), origin.source());
        let device = match via {
            Via::Login(login) => {
                return Ok(Self(vec![(Rule::Place, format!("login {}", login.lockout_key()))]));
            }
            Via::Device(id) => devices::is_known(db, DeviceRef { user, id }).await?.then_some(id),
            Via::Nothing => None,
        };
        let who = device.map_or_else(|| email.to_owned(), |id| format!("{email} {id}"));
        let mut counts = vec![(Rule::Place, format!("place {who} {address}"))];
        // A login takes its ceiling with it, or each refresh elsewhere would buy more guesses.
        let ceiling = match familiar_through(clock, keys, db, user, origin).await? {
            Some(login) => format!("familiar {who} {login}"),
            None => format!("account {who}"),
        };
        counts.push((Rule::Account, ceiling));
        if device.is_none() {
            counts.push((Rule::Address, format!("address {address}")));
        }
        Ok(Self(counts))
    }

    /// The error, if the caller must wait.
    pub(super) async fn wait(
        &self,
        clock: &Clock,
        keys: &Keys,
        db: &mut AnyConnection,
    ) -> Result<Option<ApiError>> {
        let now = clock.now();
        let (salts, mut until) = (Salts::read(db, now).await?, now);
        for (_, name) in &self.0 {
            let record = read(db, salts.pseudonyms(keys, name), now).await?;
            until = record.map_or(until, |record| record.locked_until.max(until));
        }
        Ok((until > now).then(|| {
            let wait = until.since(now);
            let seconds = wait.as_millis().div_ceil(1000);
            let detail = format!("too many wrong passwords or codes; try again in {seconds} s");
            ApiError::new(429, "rate_limited", detail).retry_after(wait)
        }))
    }

    /// Counts a failure. Returns the rules by which it starts a wait.
    pub(super) async fn count_failure(&self, core: &Core, tx: &mut Tx) -> Result<Vec<Rule>> {
        let (policy, now, mut locked) = (core.policy(), core.clock.now(), Vec::new());
        let salts = Salts::read(tx, now).await?;
        for (rule, name) in &self.0 {
            let before = read(tx, salts.pseudonyms(&core.keys, name), now).await?;
            let record = rule.count_failure(before, &policy.settings.accounts, now);
            forget(tx, salts.pseudonyms(&core.keys, name)).await?;
            query(
                "INSERT INTO strikes (id, failures, locked_until, expires_at)
                 VALUES ($1, $2, $3, $4)",
            )
            .bind(audit::pseudonym(&core.keys, tx, now, name).await?)
            .bind(record.failures.cast_signed())
            .bind(record.locked_until.as_millis())
            .bind(record.expires_at.as_millis())
            .execute(&mut **tx)
            .await?;
            locked.extend((record.locked_until > now).then_some(*rule));
        }
        Ok(locked)
    }

    /// Forgives this place's failures. The wider counts stay, or a guesser could clear them by
    /// logging in to an account of their own, or wait for the owner to.
    pub(super) async fn clear(&self, clock: &Clock, keys: &Keys, tx: &mut Tx) -> Result<()> {
        let salts = Salts::read(tx, clock.now()).await?;
        for (_, name) in self.0.iter().filter(|(rule, _)| *rule == Rule::Place) {
            forget(tx, salts.pseudonyms(keys, name)).await?;
        }
        Ok(())
    }
}

/// Notes that `login` is at this address and at no other, which frees the address from strangers'
/// failures for a day.
pub(crate) async fn note_familiar(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    login: Caller,
    origin: Origin,
) -> Result<()> {
    let (user, now) = (login.user, clock.now());
    query(
        "INSERT INTO familiar_addresses (id, user_id, address, expires_at) VALUES ($1, $2, $3, $4)
         ON CONFLICT (id) DO UPDATE SET address = $3, expires_at = $4",
    )
    .bind(login.lockout_key().to_string())
    .bind(user.to_string())
    .bind(audit::pseudonym(keys, tx, now, &address_key(user, origin)).await?)
    .bind((now + DAY).as_millis())
    .execute(&mut **tx)
    .await
    .map(drop)
}

pub(crate) async fn forget_addresses(tx: &mut Tx, user: UserId) -> Result<()> {
    let rows = query("DELETE FROM familiar_addresses WHERE user_id = $1").bind(user.to_string());
    rows.execute(&mut **tx).await.map(drop)
}

/// The login that makes this address familiar, if any does.
async fn familiar_through(
    clock: &Clock,
    keys: &Keys,
    db: &mut AnyConnection,
    user: UserId,
    origin: Origin,
) -> Result<Option<LoginId>> {
    let now = clock.now();
    let [today, yesterday] =
        Salts::read(db, now).await?.pseudonyms(keys, &address_key(user, origin));
    let row = query(
        "SELECT id FROM familiar_addresses WHERE address IN ($1, $2) AND expires_at > $3
         ORDER BY id LIMIT 1",
    )
    .bind(today)
    .bind(yesterday)
    .bind(now.as_millis())
    .fetch_optional(db)
    .await?;
    row.map(|row| row.parse("id")).transpose()
}

fn address_key(user: UserId, origin: Origin) -> String {
    format!("visit {user} {}", origin.source())
}

async fn read(
    db: &mut AnyConnection,
    [today, yesterday]: [String; 2],
    now: Timestamp,
) -> Result<Option<Failures>> {
    let row = query(
        "SELECT * FROM strikes WHERE id IN ($1, $2) AND expires_at > $3
         ORDER BY failures DESC LIMIT 1",
    )
    .bind(today)
    .bind(yesterday)
    .bind(now.as_millis())
    .fetch_optional(db)
    .await?;
    row.map(|row| {
        Ok(Failures {
            failures: row.count("failures")?,
            locked_until: row.time("locked_until")?,
            expires_at: row.time("expires_at")?,
        })
    })
    .transpose()
}

async fn forget(tx: &mut Tx, [today, yesterday]: [String; 2]) -> Result<()> {
    let rows = query("DELETE FROM strikes WHERE id IN ($1, $2)").bind(today).bind(yesterday);
    rows.execute(&mut **tx).await.map(drop)
}

pub(super) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    for statement in [
        "DELETE FROM strikes WHERE expires_at <= $1",
        "DELETE FROM familiar_addresses WHERE expires_at <= $1",
    ] {
        query(statement).bind(now.as_millis()).execute(&mut **tx).await?;
    }
    for statement in [
        "DELETE FROM strikes WHERE id IN
         (SELECT id FROM strikes ORDER BY failures DESC LIMIT $1 OFFSET $1)",
        "DELETE FROM familiar_addresses WHERE id IN
         (SELECT id FROM familiar_addresses ORDER BY expires_at DESC LIMIT $1 OFFSET $1)",
    ] {
        query(statement).bind(MAX_ROWS).execute(&mut **tx).await?;
    }
    Ok(())
}
