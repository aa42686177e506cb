//! Showing that an account is one's own: at login, and before any change to what guards it.

use wavry_protocol::Secret;
use wavry_protocol::api::{Channel, Confirmation};

use super::backoff::Rule;
use super::costs::Costs;
use super::factors::{self, Verdict};
use super::lockout::{Lockout, Via};
use super::passwords::Passwords;
use super::reserve::or_reserve;
use super::users::User;
use crate::auth::devices;
use crate::auth::logins::{self, Caller};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::DeviceRef;
use crate::base::names;
use crate::platform::audit::{self, Class, Record};
use crate::platform::core::Core;
use crate::platform::origin::Origin;
use crate::platform::switches::{self, Target};

/// Someone's claim to an account.
pub(crate) struct Attempt {
    email: String,
    user: Option<User>,
    origin: Origin,
    via: Via,
}

/// An attempt whose password has been hashed. Nothing may depend on the result but
/// [`CheckedAttempt::finish`], since a lockout may have begun meanwhile.
pub(crate) struct CheckedAttempt {
    attempt: Attempt,
    lockout: Lockout,
    password_matches: bool,
    requirement: Requirement,
}

/// What an attempt must show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Requirement {
    /// The password, and a second factor if the account has one.
    Both,
    Password,
    Factor,
    /// The code that was sent to a factor which is being added.
    Enrolment(Channel),
}

/// Checks a logged-in caller's code, if the account has a second factor. Returns the transaction
/// that spends it.
pub(crate) async fn prove_factor(
    core: &Core,
    origin: Origin,
    caller: Caller,
    code: Option<Secret>,
) -> Result<Tx, ApiError> {
    let attempt = Attempt::by_caller(core, origin, caller).await?;
    let (_, tx) =
        attempt.without_password(core, Requirement::Factor).await?.finish(core, code).await?;
    Ok(tx)
}

/// Checks a logged-in caller's password and code. Returns the transaction that spends the code.
pub(crate) async fn confirm(
    core: &Core,
    passwords: &Passwords,
    origin: Origin,
    caller: Caller,
    Confirmation { password, totp_code }: Confirmation,
) -> Result<(User, Tx), ApiError> {
    let attempt = Attempt::by_caller(core, origin, caller).await?;
    attempt.check_password(core, passwords, password).await?.finish(core, totp_code).await
}

impl Attempt {
    pub(crate) async fn by_email(
        core: &Core,
        origin: Origin,
        email: &str,
        via: Via,
    ) -> Result<Self, ApiError> {
        // No account has the empty address, which thus stands for any that is malformed.
        let email = names::email(email).unwrap_or_default();
        let user = User::by_email(&mut *core.db.read().await?, &email).await?;
        Ok(Self { email, user, origin, via })
    }

    pub(super) async fn by_caller(
        core: &Core,
        origin: Origin,
        caller: Caller,
    ) -> Result<Self, ApiError> {
        let user = User::get(&mut *core.db.read().await?, caller.user).await?;
        Ok(Self { email: user.email.clone(), user: Some(user), origin, via: Via::Login(caller) })
    }

    /// Hashes the password, unless the caller must wait.
    pub(crate) async fn check_password(
        self,
        core: &Core,
        passwords: &Passwords,
        password: Secret,
    ) -> Result<CheckedAttempt, ApiError> {
        let limits = &core.policy().limits;
        let mut charged = limits.auth.charge(core, self.origin.source()).await;
        if let Some(caller) = self.caller() {
            let mut db = core.db.read().await?;
            charged = or_reserve(charged, limits, &mut db, Some(caller), "password").await?;
        }
        if let Err(error) = charged {
            return Err(self.reject(core, error).await);
        }
        let (mut db, user) = (core.db.read().await?, self.user.as_ref());
        let account = (self.email.as_str(), user.map(|user| user.id));
        let lockout =
            Lockout::of(&core.clock, &core.keys, &mut db, account, self.origin, self.via).await?;
        let wait = lockout.wait(&core.clock, &core.keys, &mut db).await?;
        drop(db);
        if let Some(error) = wait {
            return Err(self.reject(core, error).await);
        }
        let costs = Costs::new(&core.policy().settings.accounts);
        let stored = user.map(|user| user.password_hash.clone());
        let password_matches = passwords.verify(costs, password, stored).await?;
        Ok(CheckedAttempt {
            attempt: self,
            lockout,
            password_matches,
            requirement: Requirement::Both,
        })
    }

    /// For a caller whose login stands in for the password. Wrong codes count as they do with it.
    pub(super) async fn without_password(
        self,
        core: &Core,
        requirement: Requirement,
    ) -> Result<CheckedAttempt, ApiError> {
        let account = (self.email.as_str(), self.user.as_ref().map(|user| user.id));
        let lockout = Lockout::of(
            &core.clock,
            &core.keys,
            &mut *core.db.read().await?,
            account,
            self.origin,
            self.via,
        )
        .await?;
        let password_matches = matches!(self.via, Via::Login(_));
        Ok(CheckedAttempt { attempt: self, lockout, password_matches, requirement })
    }

    fn caller(&self) -> Option<Caller> {
        if let Via::Login(login) = self.via { Some(login) } else { None }
    }

    /// Such a refusal costs the caller nothing, so only some get a record.
    async fn reject(&self, core: &Core, error: ApiError) -> ApiError {
        if error.code() != "rate_limited" {
            return error;
        }
        core.metrics.auth_attempt(false);
        if !core.policy().limits.may_record(self.origin, "login_failure") {
            return error;
        }
        let write = async {
            let mut tx = core.db.write().await?;
            self.record(core, &mut tx, "login_failure", "rate_limited").await?;
            tx.commit().await
        };
        write.await.map_or_else(ApiError::from, |()| error)
    }

    async fn record(
        &self,
        core: &Core,
        tx: &mut Tx,
        event: &'static str,
        reason: &str,
    ) -> sqlx::Result<()> {
        let email = audit::pseudonym(&core.keys, tx, core.clock.now(), &self.email).await?;
        let mut record = Record::new(Class::Auth, event).about(email).detail(reason);
        if let Some(user) = &self.user {
            record = record.by(user.id);
        }
        record.from(self.origin).write(&core.audit, tx).await
    }
}

impl CheckedAttempt {
    /// For a caller who asks to be sent the code.
    pub(super) fn without_code(self) -> Self {
        Self { requirement: Requirement::Password, ..self }
    }

    /// The account, and the transaction in which the code is spent. A failure is audited.
    pub(crate) async fn finish(
        self,
        core: &Core,
        code: Option<Secret>,
    ) -> Result<(User, Tx), ApiError> {
        let Self { attempt, lockout, .. } = &self;
        let mut tx = core.db.write().await?;
        // Again, under the write lock: of guesses made at once, only those allowed get a verdict.
        if let Some(error) = lockout.wait(&core.clock, &core.keys, &mut tx).await? {
            drop(tx);
            return Err(attempt.reject(core, error).await);
        }
        let (reason, error) = match self.decide(core, &mut tx, code).await? {
            Ok(user) => {
                // Or whoever had one half could go on guessing the other.
                if self.requirement == Requirement::Both {
                    lockout.clear(&core.clock, &core.keys, &mut tx).await?;
                }
                core.metrics.auth_attempt(true);
                return Ok((user, tx));
            }
            Err(failure) => failure,
        };
        core.metrics.auth_attempt(false);
        let is_guess = matches!(error.code(), "invalid_credentials" | "invalid_totp");
        // With no password and no guess, an attempt costs its maker nothing.
        let is_free = !is_guess
            && matches!(self.requirement, Requirement::Factor | Requirement::Enrolment(_));
        if !is_free || core.policy().limits.may_record(attempt.origin, "login_failure") {
            attempt.record(core, &mut tx, "login_failure", reason).await?;
        }
        if is_guess {
            for rule in lockout.count_failure(core, &mut tx).await? {
                let (event, scope) = match rule {
                    Rule::Place => ("account_locked", "at one place"),
                    Rule::Account => ("account_locked", "at many places"),
                    Rule::Address => ("address_banned", "for every account"),
                };
                attempt.record(core, &mut tx, event, scope).await?;
            }
        }
        tx.commit().await?;
        Err(error)
    }

    /// The account, or the reason for the audit trail and the answer for the caller.
    async fn decide(
        &self,
        core: &Core,
        tx: &mut Tx,
        code: Option<Secret>,
    ) -> Result<Result<User, (&'static str, ApiError)>, ApiError> {
        let wrong = || ApiError::new(401, "invalid_credentials", "the email or password is wrong");
        // The account may have gone, or changed its password, while this one was being hashed.
        let current = User::by_email(tx, &self.attempt.email).await?;
        let Some((user, seen)) = current.zip(self.attempt.user.as_ref()) else {
            return Ok(Err(("user_not_found", wrong())));
        };
        let unchanged = (user.id, user.password_serial) == (seen.id, seen.password_serial);
        if !(self.password_matches && unchanged) {
            return Ok(Err(("invalid_password", wrong())));
        }
        match switches::check_ban(tx, Target::User(user.id), core.clock.now()).await {
            Err(error) if error.code() == "banned" => {
                return Ok(Err(("account_banned", error)));
            }
            outcome => outcome?,
        }
        match self.attempt.via {
            Via::Device(id) if devices::is_refused(tx, DeviceRef { user: user.id, id }).await? => {
                return Ok(Err(("device_revoked", devices::revoked())));
            }
            Via::Login(login) if !logins::is_live(tx, login.id, core.clock.now()).await? => {
                return Err(logins::ended_error());
            }
            _ => {}
        }
        let holder = self.attempt.caller();
        let verdict = match self.requirement {
            Requirement::Password => Verdict::Passed,
            Requirement::Both | Requirement::Factor => {
                factors::spend(core, tx, &user, holder, code.as_ref()).await?
            }
            Requirement::Enrolment(channel) => {
                factors::enrol(
                    &core.clock,
                    &core.keys,
                    tx,
                    user.id,
                    holder.map(|it| it.id),
                    channel,
                    code.as_ref(),
                )
                .await?
            }
        };
        Ok(match verdict {
            Verdict::Passed => Ok(user),
            Verdict::Failed(error) => Err((error.code(), error)),
        })
    }
}
