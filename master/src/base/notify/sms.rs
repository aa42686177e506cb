//! SMS, through a webhook that the admin connects to a provider.

use anyhow::{Context, Result, bail};
use serde::de::IgnoredAny;
use serde_json::json;
use wavry_link::{Link, LinkError};
use wavry_protocol::Secret;
use wavry_service::files;

use super::{SEND_TIMEOUT, undelivered};
use crate::base::error::ApiError;
use crate::base::settings::CourierSettings;

/// A number in E.164. It has no `Debug` or `Display`, so that it cannot slip into a log.
#[derive(Clone)]
pub(crate) struct Phone(Secret);

impl Phone {
    /// Takes the spaces, hyphens, dots and brackets that people write.
    pub(crate) fn parse(text: &str) -> Result<Self, ApiError> {
        // In `+44 (0)20…` the nought is for callers at home only.
        let number =
            text.replace("(0)", "").replace(|c: char| c.is_whitespace() || "-.()".contains(c), "");
        let is_whole = number.strip_prefix('+').is_some_and(|digits| {
            (7..=15).contains(&digits.len())
                && !digits.starts_with('0')
                && digits.bytes().all(|byte| byte.is_ascii_digit())
        });
        let rule = "expected a phone number with its country code, such as +12025550123";
        is_whole
            .then(|| Self(number.into()))
            .ok_or_else(|| ApiError::new(400, "invalid_phone", rule))
    }

    pub(crate) fn expose(&self) -> &str {
        self.0.expose()
    }
}

/// A [`Link`] insists on TLS beyond loopback, and follows no redirect.
pub(crate) struct SmsSender {
    link: Link,
    /// A link drops its URL's last slash, which some servers need.
    ending: &'static str,
    token: Secret,
}

impl SmsSender {
    pub(super) fn new(settings: &CourierSettings) -> Result<Option<Self>> {
        let (url, file) = match (&settings.sms_webhook_url, &settings.sms_webhook_token_file) {
            (Some(url), Some(file)) => (url.trim(), file),
            (None, None) => return Ok(None),
            _ => bail!("give both sms_webhook_url and sms_webhook_token_file, or neither"),
        };
        Ok(Some(Self {
            link: Link::new(url.parse().context("sms_webhook_url")?).context("sms_webhook_url")?,
            ending: if url.split('#').next().is_some_and(|url| url.ends_with('/')) {
                "/"
            } else {
                ""
            },
            token: files::read_secret(file).context("sms_webhook_token_file")?,
        }))
    }

    pub(crate) async fn send(&self, to: &Phone, text: String) -> Result<(), ApiError> {
        let message = json!({ "to": to.expose(), "text": text });
        let request = self.link.post(self.ending).bearer(&self.token).json(&message);
        let cause = match tokio::time::timeout(SEND_TIMEOUT, request.send::<IgnoredAny>()).await {
            // Any 2xx will do, whatever its body.
            Ok(Ok(_) | Err(LinkError::BadAnswer(_))) => return Ok(()),
            Ok(Err(LinkError::Unreachable(cause))) => cause,
            Ok(Err(error)) => {
                format!("the webhook answered {}", error.status().unwrap_or_default())
            }
            Err(_) => "the webhook did not answer in time".into(),
        };
        Err(undelivered("sms", &cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_phone_number_is_a_plus_and_digits_however_it_was_written() {
        for (text, number) in
            [(" +1 (202) 555-0123", "+12025550123"), ("+44 (0)20\u{a0}7946.0000", "+442079460000")]
        {
            assert_eq!(Phone::parse(text).unwrap().expose(), number);
        }
        for text in [
            "",
            "2025550123",
            "+0202555012",
            "+123456",
            "+1234567890123456",
            "+1202555\",\"to",
            "+١٢٠٢٥٥٥",
        ] {
            assert!(Phone::parse(text).is_err(), "{text}");
        }
    }
}
