//! `wavry account`: what a user does to the account that this device is logged in to.

mod factors;

use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use wavry_client::Client;
use wavry_protocol::api::{ChangePassword, Confirmation};

use crate::prompt::Prompt;
use crate::step_up::CodePrompt;

#[derive(Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Command,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    AtMaster(Action),
    /// Set or change the passphrase that encrypts this device's key
    Passphrase {
        /// Keep the key unencrypted instead
        #[arg(long)]
        remove: bool,
        #[command(flatten)]
        prompt: Prompt,
    },
}

#[derive(Subcommand)]
enum Action {
    /// Change the password, and end every other login; the new one is read last
    Password(CodePrompt),
    #[command(flatten)]
    Factors(factors::Action),
    /// List the account's logins
    Logins,
    /// End a login, such as a lost device's
    EndLogin {
        /// Its id, from `wavry account logins`
        #[arg(value_parser = login_id)]
        id: String,
    },
    /// List the account's sessions, newest first
    Sessions,
    /// Print all that the master holds about the account, as JSON
    Export,
    /// Delete the account for good
    Delete {
        /// The account's username, to show that this is meant
        username: String,
        #[command(flatten)]
        prompt: CodePrompt,
    },
}

/// What a command has to say, for programs and for people.
struct Report(Value, String);

pub(crate) async fn run(Options { action, json }: Options) -> Result<()> {
    let Report(value, text) = match action {
        Command::Passphrase { remove, prompt } => done(crate::passphrase::change(remove, prompt)?),
        Command::AtMaster(action) => at_master(crate::login::saved()?, action, json).await?,
    };
    let text = if json { value.to_string() } else { text };
    Ok(writeln!(stdout(), "{text}")?)
}

async fn at_master(client: Client, action: Action, json: bool) -> Result<Report> {
    Ok(match action {
        Action::Password(flags) => {
            let Confirmation { password, totp_code } = confirm(&client, flags).await?;
            let new_password = flags.prompt.repeated("new password")?;
            let request = ChangePassword { password, new_password, totp_code };
            post::<()>(&client, "/v1/auth/password", &request).await?;
            done(
                "The password is changed. Your other devices must log in again. Shares stay; `wavry share` lists them.",
            )
        }
        Action::Factors(action) => factors::run(&client, action, json).await?,
        Action::Logins => {
            let columns = ["id", "created_at", "current", "device_name"];
            list(&client, "/v1/me/logins", &columns).await?
        }
        Action::EndLogin { id } => {
            client.call::<()>(|link| link.delete(&format!("/v1/me/logins/{id}"))).await?;
            done("That login is over.")
        }
        Action::Sessions => {
            let columns = ["started_at", "state", "client_device_id", "host_device_id"];
            list(&client, "/v1/me/sessions", &columns).await?
        }
        Action::Export => {
            let export: Value = client.call(|link| link.get("/v1/me/export")).await?;
            let text = format!("{export:#}");
            Report(export, text)
        }
        Action::Delete { username, prompt } => {
            let own = client.profile().await?.username;
            ensure!(own.eq_ignore_ascii_case(&username), "this device is logged in as {own:?}");
            let confirmation = confirm(&client, prompt).await?;
            client.delete_account(&confirmation).await?;
            done("The account is deleted.")
        }
    })
}

async fn confirm(client: &Client, flags: CodePrompt) -> Result<Confirmation> {
    let needs_code = !client.profile().await?.factors.is_empty();
    Ok(Confirmation {
        password: flags.prompt.secret("password")?,
        totp_code: if needs_code { Some(flags.code_for(client).await?) } else { None },
    })
}

async fn post<T: DeserializeOwned>(
    client: &Client,
    path: &str,
    body: &impl Serialize,
) -> Result<T> {
    Ok(client.call(|link| link.post(path).json(body)).await?)
}

/// The latest 1,000 items, a line each.
async fn list(client: &Client, path: &str, columns: &[&str]) -> Result<Report> {
    let page: Value = client.call(|link| link.get(&format!("{path}?limit=1000"))).await?;
    let cell = |value: &Value| match value {
        Value::String(text) => text.escape_debug().to_string(),
        Value::Null => "-".into(),
        other => other.to_string(),
    };
    let mut rows = vec![columns.iter().map(|name| name.to_uppercase()).collect::<Vec<_>>()];
    for item in page["items"].as_array().into_iter().flatten() {
        rows.push(columns.iter().map(|&name| cell(&item[name])).collect());
    }
    let width = |n: usize| rows.iter().map(|row| row[n].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(|n| width(n).min(128)).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(text, &width)| format!("{text:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let text = rows.iter().map(line).collect::<Vec<_>>().join("\n");
    Ok(Report(page, text))
}

fn done(text: &str) -> Report {
    Report(json!({}), text.into())
}

/// It becomes part of a path, which `..` would lead out of.
fn login_id(text: &str) -> Result<String, &'static str> {
    let is_id = !text.is_empty() && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
    is_id.then(|| text.to_owned()).ok_or("expected an id from `wavry account logins`")
}
