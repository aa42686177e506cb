//! Sending users a message, by mail or by SMS.

mod mail;
mod reply;
mod sms;

use std::time::Duration;

pub(crate) use self::mail::Mailer;
pub(crate) use self::sms::Phone;
use self::sms::SmsSender;
use crate::base::error::ApiError;
use crate::base::settings::Settings;

/// For one message, from connecting to the last answer. A client waits twice as long.
const SEND_TIMEOUT: Duration = Duration::from_secs(15);

/// The ways of sending that the settings provide.
pub(crate) struct Notifier {
    pub(crate) mail: Option<Mailer>,
    pub(crate) sms: Option<SmsSender>,
}

impl Notifier {
    pub(crate) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let mail = Mailer::new(&settings.couriers, settings.public_url.as_ref())?;
        Ok(Self { mail, sms: SmsSender::new(&settings.couriers)? })
    }
}

/// `cause` goes to the log alone.
fn undelivered(courier: &str, cause: &str) -> ApiError {
    not_sent(courier, cause, "")
}

/// The log has `cause`, and the caller hears `told`.
fn turned_down(courier: &str, cause: &str, told: &str) -> ApiError {
    not_sent(courier, cause, &format!(", as {told}"))
}

/// A server's answer may repeat the recipient or the message, so only [`reply::redact`] quotes it.
fn not_sent(courier: &str, cause: &str, told: &str) -> ApiError {
    tracing::warn!(courier, cause, "cannot send a message");
    let detail = format!(
        "the master could not send the message{told}; try again, use another factor or a \
         recovery code, or tell its admin"
    );
    ApiError::new(502, "not_sent", detail)
}
