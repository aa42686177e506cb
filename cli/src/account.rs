//! `wavry register`, `login`, `logout` and `notices`.

use anyhow::Result;
use clap::Args;
use serde_json::json;
use wavry_client::{Client, Credentials, MasterUrl};
use wavry_protocol::api::Notice;

use crate::prompt::Prompt;
use crate::terminal::shell_word;

#[derive(Args)]
struct Account {
    /// The master's URL
    #[arg(long, value_name = "URL", env = "WAVRY_MASTER")]
    master: MasterUrl,
    /// The account's email address
    #[arg(long, env = "WAVRY_EMAIL")]
    email: String,
    #[command(flatten)]
    prompt: Prompt,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(crate) struct Register {
    #[command(flatten)]
    account: Account,
    /// The name that other users see
    #[arg(long)]
    username: String,
    /// An invitation, unless the master lets anyone register
    #[arg(long, value_name = "CODE", env = "WAVRY_INVITE", hide_env_values = true)]
    invite: Option<String>,
}

#[derive(Args)]
pub(crate) struct Login {
    #[command(flatten)]
    options: crate::login::Options,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn register(Register { account, username, invite }: Register) -> Result<()> {
    let credentials = Credentials::new(&account.email, account.prompt.new_password()?);
    let user_id =
        Client::register(&account.master, &credentials, &username, invite.map(Into::into)).await?;
    if account.json {
        println!("{}", json!({ "user_id": user_id }));
    } else {
        let (master, email) =
            (shell_word(&account.master.to_string()), shell_word(account.email.trim()));
        println!(
            "Registered. On each of your devices, run:\n\n    wavry login --master {master} --email {email}"
        );
    }
    Ok(())
}

pub(crate) async fn login(Login { options, json }: Login) -> Result<()> {
    let client = crate::login::run(options).await?;
    let (profile, device_id) = (client.profile().await?, client.device().id());
    client.notices().await?.iter().for_each(|notice| eprintln!("{}", warning(notice)));
    let (approved, next) = crate::device::next_step(&client).await?;
    if json {
        println!(
            "{}",
            json!({ "device_id": device_id, "user_id": profile.user_id, "username": profile.username, "approved": approved })
        );
    } else {
        println!(
            "Logged in as {}. This is device {device_id}.\n{next}",
            profile.username.escape_debug()
        );
    }
    Ok(())
}

pub(crate) async fn logout() -> Result<()> {
    crate::login::saved()?.logout().await?;
    println!("Logged out.");
    Ok(())
}

pub(crate) async fn notices(json: bool) -> Result<()> {
    let notices = crate::login::saved()?.notices().await?;
    match json {
        true => println!("{}", json!({ "notices": notices })),
        false if notices.is_empty() => println!("There are no notices."),
        false => notices.iter().for_each(|notice| println!("{}", warning(notice))),
    }
    Ok(())
}

fn warning(Notice { at, relay_id, message }: &Notice) -> String {
    let message: String =
        message.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    format!(
        "{} A warning about the relay {relay_id}, which you have used: {message}",
        at.whole_seconds()
    )
}
