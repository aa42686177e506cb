//! Sending users a message, by mail or by SMS.

mod mail;
mod settings;
mod sms;

use std::time::Duration;

pub(crate) use self::mail::Mailer;
pub use self::settings::CourierSettings;
pub(crate) use self::sms::{Phone, Texter};
use crate::http::Refusal;

/// For one message, from connecting to the last answer. A client waits twice as long.
const PATIENCE: Duration = Duration::from_secs(15);

/// The ways of sending that the settings provide.
pub(crate) struct Couriers {
    pub(crate) mail: Option<Mailer>,
    pub(crate) sms: Option<Texter>,
}

impl Couriers {
    pub(crate) fn new(settings: &CourierSettings) -> anyhow::Result<Self> {
        Ok(Self { mail: Mailer::new(settings)?, sms: Texter::new(settings)? })
    }
}

/// `cause` must not quote the server's answer, which may repeat the recipient or the message.
fn undelivered(courier: &str, cause: &str) -> Refusal {
    tracing::warn!(courier, cause, "cannot send a message");
    let detail = "the master could not send the message; try again, use another factor or a \
                  recovery code, or tell its admin";
    Refusal::new(502, "not_sent", detail)
}
