//! `wavry connect`: keeps local ports leading to a host, through one session after another.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use tokio::time::{sleep, timeout};
use wavry_client::tunnel::{self, Forwarder, Notice, Ports};
use wavry_client::{Client, Connection, Ending, Error};
use wavry_link::Backoff;

use super::closing::{Closer, Held};
use super::local::LocalPorts;
use super::notices::{self, End};
use super::ports::Mapping;
use super::screen::Screen;
use super::status::Monitor;
use super::{Flags, SILENCE, Stop, backoff, cause, each_second, failure_to_open, retry_after};
use crate::explain::{explain, reword};
use crate::prompt::typed_line;
use crate::step_up;

const PROXY_TIMEOUT: Duration = Duration::from_secs(3);
const LIST_TIMEOUT: Duration = Duration::from_secs(15);
/// A session that lasted this long was not part of a loop of failures.
const STEADY: Duration = Duration::from_secs(30);
/// How long a silent session has to recover once a new one has shown that the way is open.
const GRACE: Duration = Duration::from_secs(3);
/// How often at most the same refusal is reported.
const REPEAT: Duration = Duration::from_secs(10);
/// How often the same reason for having no session is given again.
const REMIND: Duration = Duration::from_secs(5 * 60);

#[derive(clap::Args)]
pub(crate) struct Connect {
    /// The host's name, or OWNER/NAME for one that is shared with you
    name: String,
    /// UDP ports: 5000, 47998-48000 or LOCAL:REMOTE, where LOCAL 0 picks a free port [default,
    /// with no --tcp either: all that the host offers]
    #[arg(long, value_name = "[LOCAL:]REMOTE", env = "WAVRY_UDP", value_delimiter = ',', value_parser = Mapping::parse)]
    udp: Vec<Mapping>,
    /// TCP ports, written likewise
    #[arg(long, value_name = "[LOCAL:]REMOTE", env = "WAVRY_TCP", value_delimiter = ',', value_parser = Mapping::parse)]
    tcp: Vec<Mapping>,
    /// Ask for this cap at the relay, in Mbit/s, in place of the master's default
    #[arg(long, value_name = "N", env = "WAVRY_MBPS", value_parser = clap::value_parser!(u32).range(1..=4_000_000))]
    mbps: Option<u32>,
    /// Open the ports that another user's host offers without asking
    #[arg(long, env = "WAVRY_YES", value_parser = clap::builder::BoolishValueParser::new())]
    yes: bool,
    #[command(flatten)]
    flags: Flags,
}

/// The host, and the means of reaching it.
struct Remote<'a> {
    client: Client,
    name: &'a str,
    screen: &'a Screen,
    asks_first: bool,
    closer: Closer,
}

/// A session, and what the host offers in it.
type Opened = (Held, Ports);

pub(crate) async fn connect(Connect { name, udp, tcp, mbps, yes, flags }: Connect) -> Result<()> {
    wavry_service::allow_open_files();
    let (mut stop, client) = (Stop::install()?, flags.client(mbps.map(|mbps| mbps * 1000))?);
    let mut ports = LocalPorts::bind(&name, &udp, &tcp)?;
    let screen = Screen::open(flags.json)?;
    let closer = Closer::default();
    let remote = Remote { client, name: &name, screen: &screen, asks_first: !yes, closer };
    // It lives out here, so that its end is reported however the work is cut short.
    let mut current = None;
    let outcome = tokio::select! {
        failure = remote.stay_connected(&mut ports, &mut current) => failure.map(|never| match never {}),
        () = stop.requested() => Ok(()),
    };
    if let Some((connection, Some(monitor))) = current.as_ref().filter(|_| outcome.is_ok()) {
        monitor.end(connection, "this end was told to stop", &screen);
    }
    drop(current);
    remote.closer.closed().await;
    screen.close().await;
    outcome
}

impl Remote<'_> {
    async fn stay_connected(
        &self,
        ports: &mut LocalPorts,
        current: &mut Option<(Held, Option<Monitor>)>,
    ) -> Result<Infallible> {
        let opened = match tokio::join!(self.open(), self.warn_of_proxy()).0 {
            Err(error) if step_up::is_required(&error) && step_up::is_attended() => {
                step_up::ask(&self.client).await?;
                self.open().await
            }
            opened => opened,
        };
        let (connection, offered) = match opened {
            Err(Error::Network(error)) if error.kind() == ErrorKind::InvalidData => {
                bail!("{error}; check that it is `wavry host` that runs under that name")
            }
            opened => opened?,
        };
        let (mut connection, mut monitor) = as_pair(current.insert((connection, None)));
        // Programs here trust loopback, so another user must not choose unseen what answers there.
        let is_own = connection.peer().user_id == self.client.user_id();
        if let Some(local) = ports.left_to_host(&offered).filter(|_| !is_own) {
            self.ask_to_open(&local).await?;
        }
        ports.match_with(&offered)?;
        if !is_own {
            ports.settle();
        }
        let mut backoff = backoff();
        loop {
            ports.announce(self.screen);
            let monitoring =
                monitor.insert(Monitor::begin(connection, self.name.into(), self.screen));
            let began = Instant::now();
            let outcome = self.carry(connection, monitoring, &mut ports.forwarder).await;
            if began.elapsed() > STEADY {
                backoff.reset();
            }
            let successor = match outcome {
                Ok(successor) => {
                    monitoring.end(connection, "the host has started afresh", self.screen);
                    Some(successor)
                }
                Err(error) if retry_after(&error).is_some() => {
                    monitoring.end(connection, &cause(&error), self.screen);
                    None
                }
                Err(error) => {
                    let error = self.root_of(error).await;
                    Monitor::fail(connection, &error, self.screen);
                    return Err(error.into());
                }
            };
            *current = None;
            let (next, offered) = match successor {
                Some(successor) => successor,
                None => {
                    self.screen.live("waiting for the host".into());
                    self.reopen(&mut backoff, true).await?
                }
            };
            (connection, monitor) = as_pair(current.insert((next, None)));
            // The other ports still work, and nobody may be here to start it again.
            if let Err(problem) = ports.match_with(&offered) {
                self.screen.note(problem.to_string());
            }
            ports.forwarder.discard_datagrams();
        }
    }

    async fn ask_to_open(&self, local: &str) -> Result<()> {
        if !self.asks_first || !step_up::is_attended() {
            return Ok(());
        }
        let question = format!(
            "{} would answer on this machine's loopback at {local}.\nOpen these ports? [y/N]: ",
            self.name
        );
        let answer = typed_line(&question).await?.map(|answer| answer.expose().to_lowercase());
        ensure!(
            matches!(answer.as_deref(), Some("y" | "yes")),
            "no port was opened; name those that you want with --tcp and --udp"
        );
        Ok(())
    }

    /// A client can do without a WebSocket, but a host behind the same proxy cannot.
    async fn warn_of_proxy(&self) {
        if let Ok(Err(Error::Master(error))) =
            timeout(PROXY_TIMEOUT, self.client.check_signalling()).await
            && error.is_websocket_blocked()
        {
            self.screen.note(error.to_string());
        }
    }

    /// Carries traffic until the session ends, or another is to take its place.
    async fn carry(
        &self,
        connection: &Connection,
        monitor: &mut Monitor,
        forwarder: &mut Forwarder,
    ) -> Result<Opened, Error> {
        let mut told = HashMap::new();
        let tell = |notice| {
            if matches!(notice, Notice::Refused { .. }) {
                if told.get(&notice).is_some_and(|at: &Instant| at.elapsed() < REPEAT) {
                    return;
                }
                told.insert(notice, Instant::now());
            }
            self.screen.note(format!("{}: {}", self.name, notices::notice(notice, End::Client)));
        };
        let report = async {
            let mut ticks = each_second();
            loop {
                ticks.tick().await;
                self.screen.live(monitor.tick(connection, self.screen).to_string());
            }
        };
        tokio::select! {
            error = forwarder.run_with_notices(connection, tell) => Err(error),
            successor = self.successor(connection) => successor,
            never = report => never,
        }
    }

    /// A killed host says nothing, and nor does one that is cut off for a while. So a silent
    /// session is kept, with its TCP connections, until the host answers in another.
    async fn successor(&self, connection: &Connection) -> Result<Opened, Error> {
        let is_silent = || connection.stats().peer_silent_for >= SILENCE;
        let (mut ticks, mut leased_since) = (each_second(), Instant::now());
        loop {
            ticks.tick().await;
            // Without a lease there is no hearing the host, which then needs time to get its own.
            if connection.renewal_error().is_some() {
                leased_since = Instant::now() + SILENCE;
            }
            if !is_silent() || leased_since.elapsed() < SILENCE {
                continue;
            }
            let recovered = async {
                while is_silent() && connection.renewal_error().is_none() {
                    ticks.tick().await;
                }
            };
            let found = async {
                let successor = self.reopen(&mut backoff(), false).await?;
                sleep(GRACE).await;
                Ok(successor)
            };
            tokio::select! {
                () = recovered => {}
                successor = found => return successor,
            }
        }
    }

    /// Tries until there is a session, or a reason why there will be none. It asks for the second
    /// factor once, if it `may_ask`, and otherwise waits for a step-up that is made elsewhere.
    async fn reopen(&self, backoff: &mut Backoff, mut may_ask: bool) -> Result<Opened, Error> {
        let (mut pause, mut said, mut said_at) = (Duration::ZERO, String::new(), Instant::now());
        loop {
            backoff.wait(pause).await;
            let error = match self.open().await {
                Ok(opened) => return Ok(opened),
                Err(error) => error,
            };
            let needs_code = step_up::is_required(&error);
            if needs_code && step_up::is_attended() && std::mem::take(&mut may_ask) {
                eprintln!();
                if let Err(error) = step_up::ask(&self.client).await {
                    self.screen.note(format!("{}: {:#}", self.name, reword(error)));
                }
                continue;
            }
            let cause = if needs_code { explain(&error) } else { failure_to_open(&error) };
            pause = if needs_code { Duration::ZERO } else { retry_after(&error).ok_or(error)? };
            if cause != said || said_at.elapsed() >= REMIND {
                self.screen.note(format!("{}: {cause}; trying again until it works", self.name));
                (said, said_at) = (cause, Instant::now());
            }
        }
    }

    async fn open(&self) -> Result<Opened, Error> {
        let connection = self.closer.hold(self.client.connect(self.name).await?);
        let unanswered =
            || io::Error::new(ErrorKind::InvalidData, "the host did not list its ports");
        match timeout(LIST_TIMEOUT, tunnel::offered(&connection)).await {
            Ok(Ok(offered)) => Ok((connection, offered)),
            failed => Err(failed.ok().and_then(Result::err).unwrap_or_else(|| unanswered().into())),
        }
    }

    /// A revocation gives no reason, but the master's next answer shows a ban or an ended login.
    /// Likewise distrust may come of a file that cannot be read.
    async fn root_of(&self, error: Error) -> Error {
        if matches!(error, Error::Ended(Ending::Distrusted))
            && let Err(root) = self.client.pinned_ring().await
        {
            return root;
        }
        if matches!(error, Error::Ended(Ending::Revoked))
            && let Ok(Err(root)) = timeout(GRACE, self.client.profile()).await
            && (retry_after(&root).is_none() || root.code() == Some("lockdown"))
        {
            return root;
        }
        error
    }
}

fn as_pair<A, B>((a, b): &mut (A, B)) -> (&A, &mut B) {
    (a, b)
}
