//! Getting a second factor's code from the user, and stepping up with it when the master asks.

use std::io::{IsTerminal, stderr, stdin};

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use rustix::process::getpgrp;
use rustix::termios::tcgetpgrp;
use wavry_client::{Client, Error, Factor, Secret};

use crate::explain::explain;
use crate::prompt::{Prompt, typed_line};

/// Lines that a person may type at one prompt for a step-up.
const TRIES: usize = 4;

/// The flags of a command that may need a second factor's code.
#[derive(Clone, Copy, Args)]
pub(crate) struct CodePrompt {
    #[command(flatten)]
    pub(crate) prompt: Prompt,
    /// The second factor to use [default: the account's first]
    #[arg(long, value_name = "FACTOR")]
    factor: Option<Choice>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Choice {
    Totp,
    Email,
    Sms,
}

impl CodePrompt {
    /// Gets a code. A person is first sent one, if the factor needs that. A script is sent one only
    /// if it brings none, since a new code would replace the one that it brings.
    pub(crate) async fn code(
        self,
        send: impl AsyncFn(Option<Factor>) -> Result<Factor, Error>,
    ) -> Result<Secret> {
        const WHAT: &str = "second factor's code";
        let wanted = self.factor.map(|choice| match choice {
            Choice::Totp => Factor::Totp,
            Choice::Email => Factor::Email,
            Choice::Sms => Factor::Sms,
        });
        if !self.prompt.password_stdin {
            return self.prompt.secret(&offer(send(wanted).await)?);
        }
        if let Some(code) = self.prompt.line(WHAT)? {
            return Ok(code);
        }
        match send(wanted).await? {
            Factor::Totp => bail!("standard input has no line for the {WHAT}"),
            sent => {
                bail!("a code has been sent by {sent}; run this again with it on standard input")
            }
        }
    }

    /// As [`Self::code`], for a device that is logged in.
    pub(crate) async fn code_for(self, client: &Client) -> Result<Secret> {
        self.code(async |factor| client.send_code(factor).await).await
    }
}

/// What to ask a person for, once the master has been asked to send a code.
fn offer(sent: Result<Factor, Error>) -> Result<String> {
    Ok(match sent {
        Ok(Factor::Totp) => "authenticator's code, or a recovery code".into(),
        Ok(sent) => format!("code just sent by {sent}, or a recovery code"),
        Err(error) if matches!(error.code(), Some("not_sent" | "channel_off" | "rate_limited")) => {
            eprintln!("No code was sent: {}", explain(&error));
            "code sent earlier, or a recovery code".into()
        }
        Err(error) => bail!(error),
    })
}

/// Does `work`. If that calls for a step-up and a person is there, asks them and does it again.
pub(crate) async fn around<T>(
    client: &Client,
    work: impl AsyncFn() -> Result<T, Error>,
) -> Result<T> {
    match work().await {
        Err(error) if is_required(&error) && is_attended() => {
            ask(client).await?;
            Ok(work().await?)
        }
        outcome => Ok(outcome?),
    }
}

pub(crate) fn is_required(error: &Error) -> bool {
    error.code() == Some("step_up_required")
}

/// Whether there is a terminal to ask at. A job in the background would be stopped for reading it.
pub(crate) fn is_attended() -> bool {
    let in_background = tcgetpgrp(stdin()).is_ok_and(|group| group != getpgrp());
    stdin().is_terminal() && stderr().is_terminal() && !in_background
}

/// Steps up at the terminal, without holding up the runtime. Each code works once, so it is shown as typed.
pub(crate) async fn ask(client: &Client) -> Result<()> {
    eprintln!("This needs your second factor.");
    let mut what = offer(client.send_code(None).await)?;
    for _ in 0..TRIES {
        let code = typed_line(&format!("Enter the {what}: ")).await?;
        let code = code.context("no code was given; run `wavry account step-up`")?;
        if code.expose().is_empty() {
            what = offer(client.send_code(None).await)?;
            continue;
        }
        match client.step_up(code).await {
            Err(error) if error.code() == Some("invalid_totp") => {
                eprintln!(
                    "That is wrong, too old or used. If codes are sent to you, Enter alone sends another."
                );
            }
            outcome => return Ok(outcome.map(drop)?),
        }
    }
    bail!("no code was accepted; run `wavry account step-up`")
}
