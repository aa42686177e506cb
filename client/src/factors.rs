//! Giving a second factor.

use wavry_link::{Link, MasterUrl};
use wavry_protocol::api::{Code, CodeSent, Factor, SendCode, SendLoginCode, SteppedUp};
use wavry_protocol::{Secret, Timestamp};

use crate::{Client, Credentials, Error};

impl Client {
    /// Has a code sent for [`Credentials::with_totp_code`], by `factor` or else the account's first.
    /// Returns where to look for it; nothing is sent to an authenticator.
    pub async fn send_login_code(
        master: &MasterUrl,
        credentials: &Credentials,
        factor: Option<Factor>,
    ) -> Result<Factor, Error> {
        let Credentials { email, password, .. } = credentials.clone();
        let request = Link::new(master.clone())?.post("/v1/auth/send-code");
        let CodeSent { factor } =
            request.json(&SendLoginCode { email, password, factor }).send().await?;
        Ok(factor)
    }

    /// As [`Client::send_login_code`], for a code that this login is asked for.
    pub async fn send_code(&self, factor: Option<Factor>) -> Result<Factor, Error> {
        let request = SendCode { factor };
        let sent: CodeSent =
            self.call(|link| link.post("/v1/auth/step-up/send").json(&request)).await?;
        Ok(sent.factor)
    }

    /// Gives a second factor's code, or a recovery code, after a call has failed with
    /// `step_up_required`. Returns until when this login will not be asked again.
    pub async fn step_up(&self, code: impl Into<Secret>) -> Result<Timestamp, Error> {
        let request = Code { code: code.into() };
        let SteppedUp { until } =
            self.call(|link| link.post("/v1/auth/step-up").json(&request)).await?;
        Ok(until)
    }
}
