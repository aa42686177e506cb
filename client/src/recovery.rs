//! Getting an account back when none of its approved devices is left.

use wavry_protocol::api::{RecoveryApproval, RecoveryFinal, RecoveryRequest, RecoveryTicket};

use crate::{Client, Error, RingId, Secret};

impl Client {
    /// Has a recovery link for this device mailed to the account. The master does not say whether
    /// it sent one: it does for a device that waits for approval, three times a day.
    pub async fn request_recovery(&self) -> Result<(), Error> {
        let request =
            RecoveryRequest { email: self.profile().await?.email, device_id: self.device().id() };
        self.call(|link| link.post("/v1/recovery/request").json(&request)).await
    }

    /// Replaces the account's ring with one of this device alone, and returns its id. `link` is
    /// the mail's, or the token in it. On `totp_required`, call again with a second factor's `code`.
    ///
    /// Every other login ends, with the account's sessions and the shares that it gave. A device
    /// that pinned the old ring refuses the new one until [`Client::accept_ring`].
    pub async fn recover(&self, link: &Secret, code: Option<Secret>) -> Result<RingId, Error> {
        let approval = RecoveryApproval { token: token_in(link.expose()).into(), totp_code: code };
        let RecoveryTicket { ticket_id, .. } =
            self.call(|link| link.post("/v1/recovery/approve").json(&approval)).await?;
        self.restart_ring(async move |update| {
            let request = RecoveryFinal { ticket_id, update };
            self.call(|link| link.post("/v1/recovery/finalise").json(&request)).await
        })
        .await
    }
}

/// Mail programs put brackets around a link that is copied.
fn token_in(link: &str) -> &str {
    link.rsplit('#')
        .next()
        .unwrap_or(link)
        .trim_matches(|c: char| c.is_whitespace() || "<>\"'".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_is_found_in_whatever_was_copied() {
        for link in [
            "-a.b",
            " -a.b\r",
            "https://a.example/recover#-a.b",
            "<https://a.example/recover#-a.b> ",
        ] {
            assert_eq!(token_in(link), "-a.b");
        }
    }
}
