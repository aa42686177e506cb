//! `wavry host`: offers ports of this machine to the clients that the master sends.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::{ArgGroup, value_parser};
use serde_json::json;
use tokio::task::{AbortHandle, Id, JoinSet};
use wavry_client::tunnel::{self, Ports, Protocol};
use wavry_client::{Client, Error, Listener, Offer, Peer};
use wavry_service::systemd;

use super::closing::{Closer, Held};
use super::notices::{self, End};
use super::screen::Screen;
use super::status::{Monitor, Reading};
use super::{
    Flags, SILENCE, Stop, backoff, cause, each_second, failure_to_open, ports, retry_after,
};
use crate::explain::explain;
use crate::terminal::shell_word;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("ports").required(true).multiple(true)))]
pub(crate) struct Host {
    /// The name by which clients ask for this machine
    #[arg(long, env = "WAVRY_NAME")]
    name: String,
    /// UDP ports of this machine's loopback to offer, such as 5000 or 47998-48000
    #[arg(long, group = "ports", value_name = "PORTS", env = "WAVRY_UDP", value_delimiter = ',', value_parser = ports::range)]
    udp: Vec<RangeInclusive<u16>>,
    /// TCP ports to offer, written likewise
    #[arg(long, group = "ports", value_name = "PORTS", env = "WAVRY_TCP", value_delimiter = ',', value_parser = ports::range)]
    tcp: Vec<RangeInclusive<u16>>,
    /// Clients at once
    #[arg(long, value_name = "N", env = "WAVRY_MAX_CLIENTS", default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    max_clients: u16,
    #[command(flatten)]
    flags: Flags,
}

/// The host's sessions, from consent to closing.
struct Clients<'a> {
    screen: &'a Screen,
    ports: Arc<Ports>,
    limit: usize,
    opening: JoinSet<(String, Result<Held, Error>)>,
    serving: JoinSet<Error>,
    /// By the task that serves each.
    sessions: HashMap<Id, ClientSession>,
    closer: Closer,
}

struct ClientSession {
    connection: Arc<Held>,
    monitor: Monitor,
    task: AbortHandle,
}

pub(crate) async fn host(Host { name, udp, tcp, max_clients, flags }: Host) -> Result<()> {
    wavry_service::allow_open_files();
    let (mut stop, client) = (Stop::install()?, flags.client(None)?);
    let udp = udp.into_iter().map(|range| (Protocol::Udp, range));
    let ports = udp.chain(tcp.into_iter().map(|range| (Protocol::Tcp, range))).collect();
    let screen = Screen::open(flags.json)?;
    let mut clients = Clients {
        screen: &screen,
        ports: Arc::new(ports),
        limit: max_clients.into(),
        opening: JoinSet::new(),
        serving: JoinSet::new(),
        sessions: HashMap::new(),
        closer: Closer::default(),
    };
    let outcome = tokio::select! {
        Err(error) = clients.serve(&client, &name) => Err(error.into()),
        () = stop.requested() => Ok(()),
        // This task is the one that consents to clients; the spawned one stands for their tunnels.
        never = systemd::feed(async || drop(tokio::spawn(async {}).await)) => match never {},
    };
    systemd::stopping(Duration::ZERO);
    clients.close().await;
    screen.close().await;
    outcome
}

/// Takes the name, however long the master is away or locked down.
async fn listen(client: &Client, name: &str, screen: &Screen) -> Result<Listener, Error> {
    let (mut backoff, mut said) = (backoff(), None);
    loop {
        let error = match client.host(name).await {
            Ok(listener) => return Ok(listener),
            Err(error @ Error::Files(_)) => return Err(error),
            Err(error) => error,
        };
        let wait = Wait::of(&error);
        let waiting = wait.note(&error);
        let pause = retry_after(&error).ok_or(error)?;
        if said.replace(wait) != Some(wait) {
            // A master that is away is no reason for the unit's start to fail.
            systemd::ready("Waiting for the master");
            screen.note(waiting);
        }
        backoff.wait(pause).await;
    }
}

/// What keeps a host from being one just now.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Master,
    Folder,
    Copy,
}

impl Wait {
    fn of(error: &Error) -> Self {
        match error {
            Error::Files(_) => Self::Folder,
            _ if error.code() == Some("device_copied") => Self::Copy,
            _ => Self::Master,
        }
    }

    fn status(self) -> &'static str {
        match self {
            Self::Master => "waiting for the master",
            Self::Folder => "not hosting, as this device's folder cannot be used",
            Self::Copy => "not hosting, as this device's folder has been copied",
        }
    }

    fn note(self, error: &Error) -> String {
        match self {
            Self::Master => format!(
                "waiting for the master: {}; leave this running, and hosting resumes by itself",
                cause(error)
            ),
            Self::Folder => format!("not hosting until this is mended: {error}"),
            Self::Copy => format!("not hosting for now: {error}"),
        }
    }

    fn over(self) -> &'static str {
        if self == Self::Master { "the master is back" } else { "hosting again" }
    }
}

impl Clients<'_> {
    /// Returns only when this device can be a host no more.
    async fn serve(&mut self, client: &Client, name: &str) -> Result<Infallible, Error> {
        let mut listener = listen(client, name, self.screen).await?;
        self.screen.event(json!({ "event": "hosting", "name": name }));
        systemd::ready(&format!("Offering {}", self.ports));
        let dashes = if name.starts_with('-') { "-- " } else { "" };
        self.screen.result(format!(
            "Offering {}. On another device, run:\n\n    wavry connect {dashes}{}\n",
            self.ports,
            shell_word(name)
        ));
        let (mut ticks, mut wait) = (each_second(), None);
        loop {
            tokio::select! {
                offer = listener.offer() => self.consider(offer?),
                Some(Ok((name, opened))) = self.opening.join_next() => match opened {
                    Ok(connection) => self.admit(name, connection),
                    Err(error) => self.screen.note(format!("{name}: no session, as {}", failure_to_open(&error))),
                },
                Some(done) = self.serving.join_next_with_id() => match done {
                    Ok((task, error)) => self.disconnect(task, &cause(&error)),
                    Err(stopped) => self.disconnect(stopped.id(), "its task stopped"),
                },
                _ = ticks.tick() => {
                    for (peer, error) in listener.take_refused() {
                        self.screen.note(format!("{}: refused, as {}", name_of(&peer), explain(&error)));
                    }
                    if let Some(warning) = listener.take_warning() {
                        self.screen.note(explain(&warning));
                    }
                    let outage = listener.outage().map(|error| (Wait::of(&error), error));
                    match (std::mem::replace(&mut wait, outage.as_ref().map(|it| it.0)), outage) {
                        (before, Some((now, error))) if before != Some(now) => self.screen.note(now.note(&error)),
                        (Some(before), None) => self.screen.note(before.over().into()),
                        _ => {}
                    }
                    self.report(wait);
                }
            }
        }
    }

    /// The one place where the host consents. Dropping an offer refuses it.
    fn consider(&mut self, offer: Offer) {
        let name = name_of(offer.peer());
        if self.sessions.len() + self.opening.len() >= self.limit && !self.make_room(offer.peer()) {
            let limit = self.limit;
            return self.screen.note(format!("{name}: refused, as --max-clients is {limit}"));
        }
        let closer = self.closer.clone();
        self.opening.spawn(async move { (name, offer.accept().await.map(|it| closer.hold(it))) });
    }

    /// A silent client may be asleep, so it keeps its place only until another wants it. Nor can
    /// one user keep another out by taking every place.
    fn make_room(&mut self, requester: &Peer) -> bool {
        let silences =
            self.sessions.iter().map(|(&task, it)| (task, it.connection.stats().peer_silent_for));
        let vanished = silences.filter(|&(_, silence)| silence >= SILENCE).max_by_key(|it| it.1);
        if let Some((task, _)) = vanished {
            self.disconnect(task, "it was silent and another client needed its place");
            return true;
        }
        let user_of = |session: &ClientSession| session.connection.peer().user_id;
        let places = |user| self.sessions.values().filter(|it| user_of(it) == user).count();
        let greediest = self
            .sessions
            .iter()
            .map(|(&task, it)| (task, places(user_of(it))))
            .max_by_key(|it| it.1)
            .filter(|&(_, held)| held >= places(requester.user_id) + 2);
        if let Some((task, _)) = greediest {
            self.disconnect(task, "its user had several places and another user needed one");
        }
        greediest.is_some()
    }

    fn admit(&mut self, name: String, connection: Held) {
        let monitor = Monitor::begin(&connection, name.clone(), self.screen);
        let connection = Arc::new(connection);
        let (served, ports) = (connection.clone(), self.ports.clone());
        let notes = self.screen.notes();
        let tell = move |it| notes.note(format!("{name}: {}", notices::notice(it, End::Host)));
        let serve = async move { tunnel::serve_with_notices(&served, &ports, tell).await };
        let task = self.serving.spawn(serve);
        self.sessions.insert(task.id(), ClientSession { connection, monitor, task });
    }

    fn disconnect(&mut self, task: Id, reason: &str) {
        if let Some(ClientSession { connection, monitor, task }) = self.sessions.remove(&task) {
            monitor.end(&connection, reason, self.screen);
            task.abort();
        }
    }

    fn report(&mut self, wait: Option<Wait>) {
        let sessions = self.sessions.values_mut();
        let readings: Vec<_> =
            sessions.map(|it| it.monitor.tick(&it.connection, self.screen)).collect();
        self.screen.live(match wait.filter(|_| readings.is_empty()) {
            Some(wait) => wait.status().into(),
            None => Reading::summary(&readings),
        });
    }

    /// Ends every session, and waits until the master has heard and the router has its ports back.
    async fn close(mut self) {
        self.opening.shutdown().await;
        self.serving.shutdown().await;
        for task in self.sessions.keys().copied().collect::<Vec<_>>() {
            self.disconnect(task, "the host is stopping");
        }
        self.closer.closed().await;
    }
}

/// A user may come from several devices, so the start of the device's id is given too.
fn name_of(peer: &Peer) -> String {
    format!("{} ({:.8})", peer.username.escape_debug(), peer.device_id.to_string())
}
