//! `wavry recover`: a new ring, for an account whose approved devices are lost.

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use wavry_client::{Client, Secret};

use crate::prompt::typed_line;
use crate::step_up::{CodePrompt, is_attended};
use crate::terminal::report;

/// Links and codes that a person may type, before the command gives up.
const TRIES: usize = 4;

#[derive(Args)]
#[command(mut_arg("password_stdin", |arg| {
    arg.long("token-stdin").global(true).help("Read the link or token from standard input's first line, and any code from its second")
}))]
#[command(mut_arg("factor", |arg| arg.global(true)))]
pub(crate) struct Options {
    #[command(subcommand)]
    step: Option<Step>,
    #[command(flatten)]
    flags: CodePrompt,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Step {
    /// Only have the link mailed
    Request,
    /// Go on with a link that has come
    Finish,
}

pub(crate) async fn run(Options { step, flags, json }: Options) -> Result<()> {
    let (client, is_scripted) = (crate::login::saved()?, flags.prompt.password_stdin);
    let id = client.device().id();
    let (requests, finishes) = match step {
        Some(Step::Request) => (true, false),
        Some(Step::Finish) => (false, true),
        None => (!is_scripted, is_scripted || is_attended()),
    };
    if requests {
        request(&client).await?;
        let text = format!(
            "A link for the device {id} is on its way to the account's address, unless three were \
             sent in the last day. Using it puts this device in the place of all the account's others."
        );
        if !finishes {
            let next = "Within 15 minutes, run `wavry recover finish` here.";
            return report(json, json!({ "device_id": id }), &format!("{text}\n{next}"));
        }
        eprintln!("{text}");
    }
    let ring = finish(&client, flags).await?;
    // The id will do if the master is away, so long as the ring has only its first entry.
    let mark = client.devices().await.map_or(ring.to_string(), |it| it.mark.to_string());
    let text = format!(
        "Recovered. The account's new ring is {ring}, and this is its only device.\n\n\
         On each other device that you still have, run `wavry login`, then:\n\n    \
         wavry device accept {mark}\n\n\
         and approve it from here. Until then, a host refuses this device.\n\
         Your shares have ended; give them again with `wavry share`.\n\
         Users on the other side of a share must run `wavry device accept {mark} --user YOUR_NAME`."
    );
    report(json, json!({ "ring_id": ring, "mark": mark }), &text)
}

/// The master would send a member nothing, and not say so.
async fn request(client: &Client) -> Result<()> {
    ensure!(
        client.check_approval().await.is_err(),
        "this device is approved, so there is nothing to recover; to shut a lost one out, run `wavry device remove`"
    );
    Ok(client.request_recovery().await?)
}

async fn finish(client: &Client, flags: CodePrompt) -> Result<wavry_client::RingId> {
    let mut tries = 1..if flags.prompt.password_stdin { 1 } else { TRIES };
    let (mut link, mut code) = (ask_for_link(flags).await?, None);
    loop {
        let had_code = code.is_some();
        let error = match client.recover(&link, code.take()).await {
            Ok(ring) => return Ok(ring),
            Err(error) => error,
        };
        match error.code() {
            Some("totp_required") if !had_code => code = Some(flags.code_for(client).await?),
            Some("invalid_totp") if tries.next().is_some() => {
                code =
                    Some(flags.prompt.secret("code again, as that one is wrong, too old or used")?);
            }
            Some("invalid_recovery") if tries.next().is_some() => {
                eprintln!("That link is wrong, used, too old or for another device.");
                link = ask_for_link(flags).await?;
            }
            _ => return Err(error.into()),
        }
    }
}

async fn ask_for_link(flags: CodePrompt) -> Result<Secret> {
    if flags.prompt.password_stdin {
        return flags.prompt.secret("link");
    }
    ensure!(is_attended(), "cannot ask for the link; in a script, use --token-stdin");
    let link = typed_line("Paste the link from the mail: ").await?;
    link.context("no link was given; when it comes, run `wavry recover finish`")
}
