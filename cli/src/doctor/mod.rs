//! `wavry doctor`. This file, `targets`, `probe` and `tcp` gather the facts; the others judge
//! them, with no I/O.

mod certificate;
mod check;
mod clock;
mod mtu;
mod nat;
mod probe;
mod relays;
mod targets;
mod tcp;
mod websocket;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use wavry_client::{Client, Error};
use wavry_link::{Link, MasterUrl, dial};
use wavry_protocol::api::{SampledRelay, WithFallbacks};
use wavry_service::wall_clock;

use self::check::{Check, Name};
use crate::terminal::{self, shell_word};

const MASTER_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Args)]
pub(crate) struct Options {
    /// The master's URL [default: the one that this device is logged in at]
    #[arg(long, value_name = "URL", env = "WAVRY_MASTER")]
    master: Option<MasterUrl>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The answer to `GET /v1/me/relays`.
#[derive(Deserialize)]
struct Sample {
    relays: Vec<WithFallbacks<SampledRelay>>,
}

pub(crate) async fn run(Options { master, json }: Options) -> Result<()> {
    let mut checks = Vec::new();
    if let Err(reason) = examine(master, &mut checks).await {
        skip_the_rest(&mut checks, reason);
    }
    terminal::print(&match json {
        true => format!("{}\n", json!({ "checks": checks })),
        false => check::text(&checks),
    })?;
    let failed = checks.iter().filter(|check| check.has_failed()).count();
    ensure!(failed == 0, "{failed} of {} checks failed", checks.len());
    Ok(())
}

fn skip_the_rest(checks: &mut Vec<Check>, reason: &str) {
    for name in Name::ALL {
        if checks.iter().all(|check| check.name != name) {
            checks.push(match name {
                Name::Nat => name.skipped(reason).with("kind", nat::Kind::Unknown),
                Name::Mtu => name.skipped(reason).with("bytes", Value::Null),
                _ => name.skipped(reason),
            });
        }
    }
}

/// An error says why the checks that are missing could not run.
async fn examine(named: Option<MasterUrl>, checks: &mut Vec<Check>) -> Result<(), &'static str> {
    let saved = crate::passphrase::home().and_then(Client::open);
    let Some(url) = named.or_else(|| Some(saved.as_ref().ok()?.master().clone())) else {
        let cause = match saved {
            Err(Error::Files(cause)) => cause,
            Err(Error::WrongPassphrase) => "the passphrase is wrong".into(),
            _ => "this device is not logged in".into(),
        };
        let detail = format!("no master is known, since {cause}");
        let advice = "run `wavry login`, or `wavry doctor --master URL`";
        checks.push(Name::Master.failed(detail, advice));
        return Err("no master is known");
    };
    way_out(&url, checks).await.ok_or("the proxy's setting cannot be used")?;
    let link = master(&url, checks).await.ok_or("the master was not reached")?;
    let client = login(&url, saved, checks).await.ok_or("it needs a working login")?;
    checks.extend(websocket::judge(timeout(MASTER_TIMEOUT, client.check_signalling()).await.ok()));
    network(&client, &link, checks).await
}

/// Names what connections pass through, if anything.
async fn way_out(url: &MasterUrl, checks: &mut Vec<Check>) -> Option<()> {
    match dial::proxy_for(url.host()) {
        Ok(None) => {}
        Ok(Some(proxy)) => checks.push(Name::Proxy.ok(format!("TCP goes through {proxy}"))),
        Err(error) => {
            let advice = "set it to a URL such as http://USER:PASSWORD@HOST:PORT, or unset it";
            checks.push(Name::Proxy.failed(error, advice));
            return None;
        }
    }
    if !url.is_loopback()
        && let Some(prefix) = dial::nat64_prefix().await
    {
        let detail = format!("this network has only IPv6, and reaches IPv4 through {prefix}");
        checks.push(Name::Nat64.ok(detail).with("prefix", prefix));
    }
    Some(())
}

async fn master(url: &MasterUrl, checks: &mut Vec<Check>) -> Option<Link> {
    let advice = match dial::is_proxied(url.host()) {
        true => {
            "check the URL and the proxy's setting, or list the master in NO_PROXY if it needs \
                 no proxy"
        }
        false => {
            "check the URL and your network, and that the master is running with its TCP \
                  port open"
        }
    };
    let look = async {
        let link = Link::new(url.clone()).map_err(|error| error.to_string())?;
        let sent = wall_clock();
        let seen = timeout(MASTER_TIMEOUT, link.examine()).await;
        let late = |_| format!("no answer in {} s", MASTER_TIMEOUT.as_secs());
        Ok::<_, String>((link, sent, seen.map_err(late)?, wall_clock()))
    };
    let (link, sent, seen, answered) = match look.await {
        Ok(seen) => seen,
        Err(cause) => {
            checks.push(Name::Master.failed(format!("{url}: {cause}"), advice));
            return None;
        }
    };
    if let Some(fault) = seen.tls_fault {
        let detail = format!("{url} answers, but is not proved to be the master");
        checks.push(Name::Master.failed(detail, "see the certificate's check"));
        checks.push(certificate::refused(fault, answered));
        return None;
    }
    if let Err(error) = seen.outcome {
        checks.push(Name::Master.failed(format!("{url}: {error}"), advice));
        return None;
    }
    checks.extend([
        Name::Master.ok(format!("{url} answers in {} ms", answered.since(sent).as_millis())),
        certificate::accepted(seen.certificate.as_deref(), url.pin().is_some(), answered),
        clock::own(sent, seen.time, answered),
    ]);
    Some(link)
}

async fn login(
    url: &MasterUrl,
    saved: Result<Client, Error>,
    checks: &mut Vec<Check>,
) -> Option<Client> {
    let line = format!("run `wavry login --master {} --email EMAIL`", shell_word(&url.to_string()));
    let (check, client) = match saved {
        Ok(client) if client.master() != url => {
            let detail = format!("this device is logged in at {} instead", client.master());
            (Name::Login.failed(detail, line), None)
        }
        Ok(client) => match client.profile().await {
            Ok(profile) => {
                (Name::Login.ok(format!("logged in as {}", profile.username)), Some(client))
            }
            Err(Error::NotLoggedIn) => (Name::Login.failed("the login has been ended", line), None),
            Err(error) => (Name::Login.refused(&error), None),
        },
        Err(Error::NotLoggedIn) => (Name::Login.failed("this device is not logged in", line), None),
        Err(Error::WrongPassphrase) => {
            (Name::Login.failed("the passphrase is wrong", "give that of this device's key"), None)
        }
        Err(error) => (Name::Login.failed(error, "mend or remove that file, then log in"), None),
    };
    checks.push(check);
    client
}

async fn network(
    client: &Client,
    link: &Link,
    checks: &mut Vec<Check>,
) -> Result<(), &'static str> {
    const NO_RELAY: &str = "no relay has answered";
    let Sample { mut relays } =
        client.call(|link| link.get("/v1/me/relays")).await.map_err(|error| {
            checks.push(Name::Relay.refused(&error));
            NO_RELAY
        })?;
    relays.truncate(probe::MAX_RELAYS);
    checks.extend(relays.iter().filter_map(|relay| clock::of_relay(&relay.inner)));
    relays.retain(|relay| !relay.inner.addresses.is_empty());
    let targets = targets::resolve(&relays, client.master()).await;
    let echoes = probe::send_hellos(&targets).await.map_err(|error| {
        let advice = "check that no sandbox or security policy forbids this program UDP";
        checks.push(Name::Relay.failed(format!("cannot open a UDP socket: {error}"), advice));
        NO_RELAY
    })?;
    // As in a session, TCP is for a relay that UDP does not reach.
    let silent = relays
        .iter()
        .zip(&targets)
        .filter(|(_, targets)| echoes.iter().all(|echo| !targets.contains(&echo.relay)));
    let calls = tcp::send_hellos(link, silent.map(|(relay, _)| relay)).await;
    checks.extend(relays::judge(&relays, &targets, &echoes, &calls));
    // A relay on this machine says nothing of the network, so it is the last choice.
    let nearest = echoes.iter().min_by_key(|echo| (echo.relay.ip().is_loopback(), echo.round_trip));
    let nearest = nearest.ok_or("no relay has answered on UDP")?.relay;
    checks.push(nat::judge(&echoes));
    checks.push(mtu::judge(nearest, probe::largest_payload(nearest).await));
    Ok(())
}
