//! `wavry device`: the account's ring.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::json;
use wavry_client::{Client, DeviceInfo, Devices, Error, Removal};
use wavry_protocol::{DeviceId, printable};

use crate::ring_name::RingName;
use crate::step_up;
use crate::terminal::{report, table};

#[derive(Args)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// List the account's devices, and those that wait for approval
    List,
    /// Let a device that has logged in reach your hosts and change the account
    Approve {
        /// The whole id, as that device showed it
        id: DeviceId,
    },
    /// Remove a device for good, and end its logins and streams
    Remove {
        /// Its id, from `wavry device list`
        id: DeviceId,
    },
    /// Trust a ring that has replaced the one pinned, as after a recovery
    Accept {
        /// The ring's mark, from `wavry device list` on a device that is in it; or only its id
        #[arg(value_name = "MARK")]
        id: RingName,
        /// Whose ring it is, if not this account's
        #[arg(long, value_name = "USERNAME")]
        user: Option<String>,
    },
}

pub(crate) async fn run(Options { action, json }: Options) -> Result<()> {
    let client = crate::login::saved()?;
    let own = client.device().id();
    let (value, text) = match action {
        Action::List => match client.devices().await {
            Ok(devices) => (json!(devices), describe(&devices, own)),
            Err(error @ Error::Distrust(_)) => match client.pinned_ring().await? {
                Some(ring) => bail!("this device has pinned the ring {ring}, but {error}"),
                None => bail!(error),
            },
            Err(error) => bail!(error),
        },
        Action::Approve { id } => {
            step_up::around(&client, async || client.approve_device(id).await).await?;
            (json!({ "device_id": id }), format!("Approved {id}. {NEXT}"))
        }
        Action::Remove { id } => {
            let removal = step_up::around(&client, async || client.remove_device(id).await).await?;
            (json!(removal), removed(id, own, &removal))
        }
        Action::Accept { id, user: Some(user) } => {
            let accept = async || match id {
                RingName::Mark(mark) => client.accept_mark_of(&user, mark).await,
                RingName::Id(id) => client.accept_ring_of(&user, id).await,
            };
            step_up::around(&client, accept).await?;
            let mark = client.pinned_mark_of(&user).await?.map(|mark| mark.to_string());
            let text = format!(
                "Your devices now trust {}'s ring. Their `wavry device list` should show the mark {}",
                printable(&user),
                mark.as_deref().unwrap_or("-")
            );
            (json!({ "ring_id": id.id(), "mark": mark }), text)
        }
        Action::Accept { id, user: None } => {
            match id {
                RingName::Mark(mark) => client.accept_mark(mark).await?,
                RingName::Id(id) => client.accept_ring(id).await?,
            }
            let devices = client.devices().await?;
            (json!(devices), describe(&devices, own))
        }
    };
    report(json, value, &text)
}

const NEXT: &str = "On the machine to be reached, name the ports to offer, as in:\n\n    \
                    wavry host --name desk --tcp 22\n";

/// What a device that has just logged in should do next, and whether it is approved.
pub(crate) async fn next_step(client: &Client) -> Result<(bool, String)> {
    use wavry_client::Distrust::NotApproved;

    Ok(match client.check_approval().await {
        Ok(_) if client.devices().await?.devices.len() > 1 => (true, NEXT.into()),
        Ok(_) => (true, "Next, run the same `wavry login` on another device.".into()),
        Err(Error::Distrust(NotApproved(id))) => (false, approval(id)),
        Err(Error::Distrust(distrust)) => (false, format!("It cannot stream, as {distrust}.")),
        Err(error) => bail!(error),
    })
}

fn approval(id: DeviceId) -> String {
    format!(
        "This device waits for approval. On one that has it, run:\n\n    wavry device approve {id}\n\n\
         If no such device is left, run `wavry recover` here."
    )
}

fn describe(Devices { ring_id, mark, devices, .. }: &Devices, own: DeviceId) -> String {
    let rows =
        devices.iter().map(|DeviceInfo { device_id, name, approved_by, last_login_at, .. }| {
            let state = match approved_by {
                None => "waiting".into(),
                Some(by) if by == device_id => "began the ring".into(),
                Some(by) => format!("approved by {:.8}", by.to_string()),
            };
            let this = if *device_id == own { " (this device)" } else { "" };
            let name = format!("{}{this}", name.as_deref().unwrap_or("-"));
            let last_login = last_login_at.map_or("-".into(), |at| at.whole_seconds().to_string());
            [device_id.to_string(), name, state, last_login]
        });
    let waiting = || devices.iter().filter(|device| device.approved_by.is_none());
    let advice = match waiting().next() {
        _ if waiting().any(|device| device.device_id == own) => approval(own),
        Some(_) => {
            "Approve a waiting device only by the id that its own screen shows. One that you \
                    do not know has your password: remove it, and run `wavry account password`."
                .into()
        }
        None => "If one is lost, run `wavry device remove ID`.".into(),
    };
    format!(
        "Ring {ring_id}\nMark {mark}\n\n{}\n{advice}",
        table(["ID", "NAME", "STATE", "LAST LOGIN"], rows)
    )
}

fn removed(
    id: DeviceId,
    own: DeviceId,
    Removal { approved_by_it, remaining, crossed, .. }: &Removal,
) -> String {
    if id == own {
        return "This device is removed. `wavry login` would make a new one here.".into();
    }
    let mut text = format!(
        "Removed {id}, and ended its logins and streams. If it was stolen, check `wavry share`."
    );
    if *crossed {
        text += " It had just removed this device, which is out too: run `wavry login` to make a new one.";
    }
    text += " These devices stay; remove any that you do not know:\n";
    text.extend(remaining.iter().map(|id| match id {
        _ if *id == own => format!("\n    {id} (this device)"),
        _ if approved_by_it.contains(id) => format!("\n    {id} (it had approved this one)"),
        _ => format!("\n    {id}"),
    }));
    text
}
