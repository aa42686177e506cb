//! Codes that the master sends by mail or SMS: making, limiting and checking them.

use std::time::Duration;

use sqlx::{Row, query, query_scalar};
use wavry_protocol::api::Channel;
use wavry_protocol::{Secret, Timestamp, UserId, random_bytes};

use super::users::User;
use crate::base::clock::{Clock, DAY, HOUR};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::LoginId;
use crate::base::latency::exclude;
use crate::base::notify::{Notifier, Phone};
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;
use crate::platform::shared_limits;

const TRIES: i64 = 5;
const RESERVED_PER_HOUR: u32 = 2;
/// To one address or number that has not yet shown that it wants them, from all accounts together.
const ENROLMENTS_PER_DAY: u32 = 10;

/// Holds one code, which the next replaces. A code works for nothing and nobody else.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) user: UserId,
    /// The login that asked for it, or `None` for a code to log in with.
    pub(super) holder: Option<LoginId>,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Proof,
    Enrolment(Channel),
}

pub(super) enum Destination {
    /// The account's own address.
    Email,
    Sms(Phone),
}

/// What a code that has been used up was kept with.
pub(super) struct Spent {
    pub(super) sealed_phone: Option<String>,
}

/// Commits `tx` with a new code in `slot`, then sends it. One that fails to go still counts.
pub(super) async fn send(
    core: &Core,
    notifier: &Notifier,
    mut tx: Tx,
    origin: Origin,
    user: &User,
    slot: Slot,
    to: Destination,
) -> Result<(), ApiError> {
    let policy = core.policy();
    let life = Duration::from_secs(policy.settings.couriers.sent_code_life_secs);
    let code = Secret::from(format!("{:08}", u64::from_be_bytes(random_bytes()) % 100_000_000));
    let text = message(slot, &code, life);
    match to {
        Destination::Email => {
            let mailer = notifier.mail.as_ref().ok_or_else(|| channel_off("mail"))?;
            charge(core, &mut tx, origin, slot, Channel::Email, &user.email).await?;
            store(&core.clock, &core.keys, tx, slot, None, &code, life).await?;
            exclude(mailer.send(&user.email, "Your Wavry code", text)).await
        }
        Destination::Sms(phone) => {
            let sender = notifier.sms.as_ref().ok_or_else(|| channel_off("SMS"))?;
            charge(core, &mut tx, origin, slot, Channel::Sms, phone.expose()).await?;
            store(&core.clock, &core.keys, tx, slot, Some(&phone), &code, life).await?;
            exclude(sender.send(&phone, text)).await
        }
    }
}

async fn store(
    clock: &Clock,
    keys: &Keys,
    mut tx: Tx,
    slot: Slot,
    phone: Option<&Phone>,
    code: &Secret,
    life: Duration,
) -> sqlx::Result<()> {
    query(
        "INSERT INTO sent_codes (user_id, holder, purpose, phone, hash, tries_left, expires_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (user_id, holder, purpose)
         DO UPDATE SET phone = $4, hash = $5, tries_left = $6, expires_at = $7",
    )
    .bind(slot.user.to_string())
    .bind(slot.holder())
    .bind(slot.purpose())
    .bind(phone.map(|phone| keys.seal(slot.user, phone.expose().as_bytes())))
    .bind(slot.hash(keys, code))
    .bind(TRIES)
    .bind((clock.now() + life).as_millis())
    .execute(&mut *tx)
    .await?;
    tx.commit().await
}

/// Uses up `code`, which is normalised, if it is the one in `slot`. Any other costs that one a try.
pub(super) async fn spend(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    slot: Slot,
    code: &Secret,
) -> sqlx::Result<Option<Spent>> {
    let row = query(
        "UPDATE sent_codes SET tries_left = CASE WHEN hash = $4 THEN 0 ELSE tries_left - 1 END
         WHERE user_id = $1 AND holder = $2 AND purpose = $3 AND tries_left > 0 AND expires_at > $5
         RETURNING phone, hash",
    )
    .bind(slot.user.to_string())
    .bind(slot.holder())
    .bind(slot.purpose())
    .bind(slot.hash(keys, code))
    .bind(clock.now().as_millis())
    .fetch_all(&mut **tx)
    .await?;
    match row.first() {
        Some(row) if row.try_get::<String, _>("hash")? == slot.hash(keys, code) => {
            Ok(Some(Spent { sealed_phone: row.try_get("phone")? }))
        }
        _ => Ok(None),
    }
}

pub(super) async fn sweep(tx: &mut Tx, now: Timestamp) -> sqlx::Result<()> {
    let expired = query("DELETE FROM sent_codes WHERE expires_at <= $1").bind(now.as_millis());
    expired.execute(&mut **tx).await.map(drop)
}

/// Counts and records one more code, unless that is one too many.
async fn charge(
    core: &Core,
    tx: &mut Tx,
    origin: Origin,
    slot: Slot,
    channel: Channel,
    address: &str,
) -> Result<(), ApiError> {
    let (policy, account) = (core.policy(), format!("codes of {}", slot.user));
    let settings = &policy.settings.couriers;
    let hourly = settings.sent_codes_per_hour;
    let is_reserved =
        take_reserved(&core.clock, &core.keys, tx, slot, RESERVED_PER_HOUR.min(hourly)).await?;
    let mut limits =
        vec![(account.clone(), hourly.saturating_mul(4), DAY), (account, hourly, HOUR)];
    if is_reserved {
        for (subject, most, window) in limits.drain(..) {
            shared_limits::take_in_window(&core.clock, &core.keys, tx, &subject, most, window)
                .await?;
        }
    }
    if let Purpose::Enrolment(_) = slot.purpose {
        limits.push((format!("enrolments of {address}"), ENROLMENTS_PER_DAY, DAY));
    }
    if channel == Channel::Sms {
        limits.push(("sms".into(), settings.sms_per_day, DAY));
    }
    for (subject, most, window) in limits {
        if let Some(wait) =
            shared_limits::take_in_window(&core.clock, &core.keys, tx, &subject, most, window)
                .await?
        {
            let detail =
                "too many codes have been sent; use a recovery code, or wait, then try again";
            return Err(ApiError::new(429, "rate_limited", detail).retry_after(wait));
        }
    }
    let record = Record::new(Class::Auth, "code_sent").by(slot.user).from(origin);
    Ok(record.detail(channel).write(&core.audit, tx).await?)
}

/// Whether this is among the first codes of a member of the ring, or of those who give the
/// password. They are sent even if a stolen device has used up the account's.
async fn take_reserved(
    clock: &Clock,
    keys: &Keys,
    tx: &mut Tx,
    slot: Slot,
    hourly: u32,
) -> sqlx::Result<bool> {
    let members = query_scalar(
        "SELECT devices.id FROM devices LEFT JOIN logins
         ON logins.user_id = devices.user_id AND logins.device_id = devices.id
         WHERE devices.user_id = $1 AND approved = 1 AND (logins.id = $2 OR $2 = '') LIMIT 1",
    );
    let member: Option<String> =
        members.bind(slot.user.to_string()).bind(slot.holder()).fetch_optional(&mut **tx).await?;
    let party = match (slot.purpose, slot.holder, member) {
        (Purpose::Proof, Some(_), Some(device)) => device,
        (Purpose::Proof, None, Some(_)) => "the password".into(),
        _ => return Ok(false),
    };
    let subject = format!("codes of {} for {party}", slot.user);
    Ok(shared_limits::take_in_window(clock, keys, tx, &subject, hourly, HOUR).await?.is_none()
        && shared_limits::take_in_window(clock, keys, tx, &subject, hourly * 4, DAY)
            .await?
            .is_none())
}

/// It holds no text of the user's, who may be writing to a stranger, and fits in one SMS.
fn message(slot: Slot, code: &Secret, life: Duration) -> String {
    let (code, minutes) = (code.expose(), life.as_secs() / 60);
    let (to, warning) = match (slot.purpose, slot.holder) {
        (Purpose::Enrolment(_), _) => ("add this second factor", "ignore this"),
        (Purpose::Proof, None) => ("log in", "change your password"),
        (Purpose::Proof, Some(_)) => ("confirm that it is you", "check your devices"),
    };
    format!(
        "{code} is your Wavry code to {to}.\nIt lasts {minutes} min. Tell it to nobody.\n\
         If you did not ask for it, {warning}.\n"
    )
}

fn channel_off(what: &str) -> ApiError {
    let detail = format!(
        "this master is not set up to send {what}; use another factor or a recovery code, or ask its admin"
    );
    ApiError::new(409, "channel_off", detail)
}

impl Slot {
    fn holder(self) -> String {
        self.holder.map(|login| login.to_string()).unwrap_or_default()
    }

    fn purpose(self) -> String {
        match self.purpose {
            Purpose::Proof => "proof".into(),
            Purpose::Enrolment(channel) => channel.to_string(),
        }
    }

    /// Keyed, since anyone who read a plain hash of eight digits could try them all.
    fn hash(self, keys: &Keys, code: &Secret) -> String {
        keys.pseudonym("sent code", &format!("{} {}", self.user, code.expose()))
    }
}
