//! The subcommands, each of which does one thing and exits.

mod release;
mod status;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use wavry_link::Link;
use wavry_protocol::api::{Agreement, AgreementAnswer};

use wavry_protocol::printable;
use wavry_relay::{Identity, Settings};

#[derive(Subcommand)]
pub(crate) enum Task {
    /// Say whether the running relay is reachable, how it stands, and why
    Status(Format),
    /// Print the master's operator agreement, and how to accept it
    Agreement(Format),
    /// Print the relay's public keys, making them if need be
    Identity(Format),
    /// Check the settings and exit
    Check(Format),
    /// Sign releases for relays that update themselves
    #[command(subcommand)]
    Release(release::Task),
}

#[derive(Args)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Task {
    pub(crate) async fn run(self, settings: &Settings) -> Result<()> {
        let text = match self {
            Self::Status(Format { json }) => status::ask(settings, json)?,
            Self::Agreement(Format { json }) => agreement(settings, json).await?,
            Self::Identity(Format { json }) => identity(settings, json)?,
            Self::Check(Format { json }) => {
                settings.check()?;
                if json { r#"{"ok":true}"# } else { "The settings are good." }.to_owned()
            }
            Self::Release(task) => task.run()?,
        };
        // A pager that quits early is no reason to panic.
        match std::io::Write::write_all(&mut std::io::stdout(), format!("{text}\n").as_bytes()) {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

fn identity(settings: &Settings, json: bool) -> Result<String> {
    let identity = Identity::open(&settings.data_dir()?)?;
    let (relay_id, noise_key) = (identity.relay_id(), identity.noise_key());
    Ok(match json {
        true => json!({ "relay_id": relay_id, "noise_key": noise_key }).to_string(),
        false => format!("relay_id   {relay_id}\nnoise_key  {noise_key}"),
    })
}

async fn agreement(settings: &Settings, json: bool) -> Result<String> {
    let link = Link::new(settings.master.clone().context("give --master URL")?)?;
    let answer: AgreementAnswer = link.get("/v1/relays/agreement").send().await?;
    // The relay signs the version, so that must stand for the text that its operator reads.
    ensure!(
        answer.agreement.iter().all(|agreement| *agreement == Agreement::new(&agreement.text)),
        "the version that the master gives is not that of its text"
    );
    Ok(match answer.agreement {
        _ if json => json!(answer).to_string(),
        None => "This master has no operator agreement.".to_owned(),
        Some(Agreement { version, text }) => {
            let lines: Vec<_> = text.replace('\t', "    ").lines().map(printable).collect();
            let text = lines.join("\n");
            format!("{text}\n\nTo accept this, run the relay with --accept-agreement {version}")
        }
    })
}
