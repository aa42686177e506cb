//! The account's second factors and recovery codes.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;
use wavry_client::{Client, Error};
use wavry_protocol::Secret;
use wavry_protocol::api::{
    Channel, ChannelDisable, ChannelEnable, ChannelSetup, Code, Confirmation, RecoveryCodes,
    TotpEnable, TotpSecret,
};

use super::{Report, confirm, done, post};
use crate::prompt::Prompt;
use crate::step_up::{CodePrompt, is_attended};
use crate::terminal::print;

#[derive(Subcommand)]
pub(super) enum Action {
    /// Manage an authenticator as a second factor
    #[command(subcommand)]
    Totp(Totp),
    /// Manage codes by email as a second factor
    #[command(subcommand)]
    Email(Sent<NoPhone>),
    /// Manage codes by SMS as a second factor
    #[command(subcommand)]
    Sms(Sent<Phone>),
    /// Replace the recovery codes
    RecoveryCodes(CodePrompt),
    /// Confirm that the recovery codes are saved, by giving one, which is not used up
    CodesSaved(Prompt),
    /// Give the second factor, so that this login is not asked for it for a while
    StepUp(CodePrompt),
}

#[derive(Subcommand)]
pub(super) enum Totp {
    /// Make a secret for an authenticator
    Setup(CodePrompt),
    /// Turn the new secret on, with its first code
    Enable(Prompt),
    /// Turn the authenticator off
    Disable(CodePrompt),
    /// Replace the recovery codes
    RecoveryCodes(CodePrompt),
}

#[derive(Subcommand)]
pub(super) enum Sent<To: Args> {
    /// Have a first code sent
    Setup {
        #[command(flatten)]
        to: To,
        #[command(flatten)]
        prompt: CodePrompt,
    },
    /// Turn this factor on, with that code
    Enable(Prompt),
    /// Turn this factor off
    Disable(CodePrompt),
}

#[derive(Args)]
pub(super) struct NoPhone {}

#[derive(Args)]
pub(super) struct Phone {
    /// The number with its country code, such as +12025550123
    phone: String,
}

pub(super) async fn run(client: &Client, action: Action, json: bool) -> Result<Report> {
    match action {
        Action::Totp(Totp::Setup(prompt)) => {
            let made: TotpSecret =
                post(client, "/v1/auth/totp/setup", &confirm(client, prompt).await?).await?;
            let text = format!(
                "Give your authenticator either of these, then run `wavry account totp enable`.\n\n{}",
                indented(&[made.secret.clone(), made.otpauth_url.clone()])
            );
            Ok(Report(json!(made), text))
        }
        Action::Totp(Totp::Enable(prompt)) => {
            let code = prompt.secret("new second factor's code")?;
            let codes = post(client, "/v1/auth/totp/enable", &TotpEnable { code }).await?;
            hand_over(client, codes, prompt, json).await
        }
        Action::Totp(Totp::Disable(prompt)) => {
            post::<()>(client, "/v1/auth/totp/disable", &confirm(client, prompt).await?).await?;
            Ok(done("The authenticator is off."))
        }
        Action::RecoveryCodes(flags) | Action::Totp(Totp::RecoveryCodes(flags)) => {
            let codes =
                post(client, "/v1/auth/totp/recovery-codes", &confirm(client, flags).await?)
                    .await?;
            hand_over(client, codes, flags.prompt, json).await
        }
        Action::Email(action) => sent(client, Channel::Email, action, |_| None, json).await,
        Action::Sms(action) => {
            sent(client, Channel::Sms, action, |to| Some(to.phone.into()), json).await
        }
        Action::CodesSaved(prompt) => {
            Ok(confirm_saved(client, prompt.secret("recovery code")?).await?)
        }
        Action::StepUp(prompt) => {
            let until = client.step_up(prompt.code_for(client).await?).await?;
            let text =
                format!("This login will not be asked again before {}.", until.whole_seconds());
            Ok(Report(json!({ "until": until }), text))
        }
    }
}

async fn sent<To: Args>(
    client: &Client,
    channel: Channel,
    action: Sent<To>,
    phone: impl FnOnce(To) -> Option<Secret>,
    json: bool,
) -> Result<Report> {
    match action {
        Sent::Setup { to, prompt } => {
            let Confirmation { password, totp_code } = confirm(client, prompt).await?;
            let request = ChannelSetup { channel, phone: phone(to), password, totp_code };
            post::<()>(client, "/v1/auth/factors/setup", &request).await?;
            Ok(done(&format!(
                "A code is on its way. When it comes, run `wavry account {channel} enable`."
            )))
        }
        Sent::Enable(prompt) => {
            let request =
                ChannelEnable { channel, code: prompt.secret(&format!("code sent by {channel}"))? };
            hand_over(
                client,
                post(client, "/v1/auth/factors/enable", &request).await?,
                prompt,
                json,
            )
            .await
        }
        Sent::Disable(prompt) => {
            let Confirmation { password, totp_code } = confirm(client, prompt).await?;
            let request = ChannelDisable { channel, password, totp_code };
            post::<()>(client, "/v1/auth/factors/disable", &request).await?;
            Ok(done(&format!("Codes by {channel} are off.")))
        }
    }
}

/// Shows new recovery codes, and leads the user to confirm that they are saved.
async fn hand_over(
    client: &Client,
    codes: RecoveryCodes,
    prompt: Prompt,
    json: bool,
) -> Result<Report> {
    const LATER: &str = "Once they are saved, run `wavry account codes-saved`, and you will be asked for \
                         the second factor less often.";
    if codes.recovery_codes.is_empty() {
        return Ok(Report(
            json!(codes),
            "The factor is on. Your recovery codes still work.".into(),
        ));
    }
    let text = format!(
        "Keep these recovery codes, away from this device. Each stands in for the second factor once.\n\n{}\n\n",
        indented(&codes.recovery_codes)
    );
    if json || prompt.password_stdin || !is_attended() {
        return Ok(Report(json!(codes), text + LATER));
    }
    print(&text)?;
    match prompt.secret("first of them from where you saved it, or nothing to do that later")? {
        code if code.expose().trim().is_empty() => Ok(done(LATER)),
        code => match confirm_saved(client, code).await {
            Err(error) if error.code() == Some("invalid_totp") => {
                Ok(done(&format!("That is not one of them. {LATER}")))
            }
            outcome => Ok(outcome?),
        },
    }
}

async fn confirm_saved(client: &Client, code: Secret) -> Result<Report, Error> {
    let request = Code { code };
    client.call::<()>(|link| link.post("/v1/auth/recovery-codes/saved").json(&request)).await?;
    Ok(done("The recovery codes count as saved. That one still works."))
}

fn indented(lines: &[Secret]) -> String {
    let lines = lines.iter().map(|line| format!("    {}", line.expose().escape_debug()));
    lines.collect::<Vec<_>>().join("\n")
}
