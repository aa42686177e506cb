//! `wavry hosts` and `wavry share`.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use wavry_client::{ReachableHost, Share};
use wavry_protocol::printable;

use crate::ring_name::RingName;
use crate::step_up;
use crate::terminal::{report, shell_word, table};

#[derive(Args)]
pub(crate) struct Options {
    /// One of your hosts; or OWNER/NAME, to give up one that is shared with you
    host: Option<String>,
    /// The other person's username
    user: Option<String>,
    /// End the share, and that user's sessions with that host
    #[arg(long, requires = "host")]
    withdraw: bool,
    /// Share only if their ring has this mark, from their `wavry device list`, or this id
    #[arg(long, value_name = "MARK", requires = "user", conflicts_with = "withdraw")]
    ring: Option<RingName>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn hosts(json: bool) -> Result<()> {
    let hosts = crate::login::saved()?.hosts().await?;
    report(json, json!({ "hosts": hosts }), &describe_hosts(&hosts))
}

pub(crate) async fn run(Options { host, user, withdraw, ring, json }: Options) -> Result<()> {
    let client = crate::login::saved()?;
    let word = |text: &str| shell_word(&printable(text));
    let (value, text) = match (host, user, withdraw) {
        (None, ..) => {
            let shares = client.shares().await?;
            let marks: BTreeMap<_, _> = (client.guest_marks().await?.into_iter())
                .map(|(guest, mark)| (guest, mark.to_string()))
                .collect();
            let (unlisted, mut text) =
                (client.unlisted_shares().await?, describe_shares(&shares, &marks));
            if !unlisted.is_empty() {
                text += "\n\nYour hosts would also admit these, which the master does not list:\n";
                text.extend(unlisted.iter().map(|(host, user)| {
                    format!("\n    wavry share {} {} --withdraw", word(host), word(user))
                }));
            }
            let unlisted: Vec<_> = unlisted
                .iter()
                .map(|(host, user)| json!({ "host": host, "username": user }))
                .collect();
            (json!({ "shares": shares, "unlisted": unlisted, "marks": marks }), text)
        }
        (Some(host), Some(user), false) => {
            let share = async || match ring {
                Some(RingName::Mark(mark)) => client.share_with_mark(&host, &user, mark).await,
                Some(RingName::Id(ring)) => client.share_with_ring(&host, &user, ring).await,
                None => client.share(&host, &user).await,
            };
            let share = step_up::around(&client, share).await?;
            let mark = client.pinned_mark_of(&user).await?.map(|mark| mark.to_string());
            let mark = mark.unwrap_or_default();
            let (path, host, user) = (word(&share.host), word(&host), word(&share.username));
            let text = format!(
                "{user} can now reach every port that {host} offers, with:\n\n    \
                 wavry connect {path}\n\nTheir `wavry device list` should show the mark {mark}\n\
                 To end the share, run `wavry share {host} {user} --withdraw`."
            );
            (json!(share), text)
        }
        (Some(host), Some(user), true) => {
            step_up::around(&client, async || client.withdraw_share(&host, &user).await).await?;
            let (host, user) = (word(&host), word(&user));
            let text = format!(
                "{user} can no longer reach {host}, and any sessions between them are ended. \
                 `wavry share` lists what is still shared."
            );
            (json!({}), text)
        }
        (Some(host), None, true) if host.contains('/') => {
            client.drop_share(&host).await?;
            let text = format!(
                "You can no longer reach {}. To get it back, ask its owner to share it again.",
                word(&host)
            );
            (json!({}), text)
        }
        (Some(host), None, _) => {
            let flag = if withdraw { " --withdraw" } else { "" };
            bail!("no user is named; run `wavry share {} USER{flag}`", word(&host))
        }
    };
    report(json, value, &text)
}

fn describe_hosts(hosts: &[ReachableHost]) -> String {
    if hosts.is_empty() {
        return "You have no hosts. Run `wavry host --name NAME` on the machine to be reached, or \
                ask its owner to run `wavry share`."
            .into();
    }
    let rows = hosts.iter().map(|ReachableHost { name, owner, online }| {
        [name.clone(), owner.clone(), if *online { "online" } else { "offline" }.into()]
    });
    let table = table(["NAME", "OWNER", "STATE"], rows);
    format!("{table}\nTo reach one, run `wavry connect NAME`.")
}

fn describe_shares(shares: &[Share], marks: &BTreeMap<String, String>) -> String {
    if shares.is_empty() {
        return "You share no host. To let someone reach one, run `wavry share HOST USER`.".into();
    }
    let rows = shares.iter().map(|Share { host, username, shared_at }| {
        let mark = marks.get(&username.to_lowercase()).map_or("-", String::as_str);
        [host.clone(), username.clone(), shared_at.whole_seconds().to_string(), mark.into()]
    });
    let table = table(["HOST", "USER", "SINCE", "MARK"], rows);
    format!(
        "{table}\nTo check a guest's ring, run `wavry share HOST USER --ring MARK` with the mark \
         from their `wavry device list`.\nTo end one, run `wavry share HOST USER --withdraw`."
    )
}
