//! The WebSocket to the master, kept open, and its messages sorted by session.

mod presence;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinSet;
use wavry_link::{Backoff, LinkError};
use wavry_protocol::api::{DeviceMessage, EndReason, Grant, Peer, Problem, Signal, WithFallbacks};
use wavry_protocol::{Role, SessionId};

use self::presence::Presence;
use crate::account::{Account, COPIED, Outage, retry_after};
use crate::{Ending, Error};

/// Messages that may wait for the socket, and offers that may wait for the program.
pub(crate) const BACKLOG: usize = 64;
/// A socket that lasted this long was not part of a loop of failures.
const STEADY: Duration = Duration::from_secs(30);

/// The latest update from the master about one session.
pub(crate) type Update = Option<Result<WithFallbacks<Grant>, Ending>>;

/// What a host hears.
pub(crate) enum HostEvent {
    Hosting,
    Offer(SessionId, Peer),
    /// The last event.
    Failed(Error),
}

pub(crate) struct Hosting {
    pub(crate) name: String,
    pub(crate) events: mpsc::Sender<HostEvent>,
    /// Why the name is not held just now.
    pub(crate) outage: watch::Sender<Option<Outage>>,
    /// What the master has said is amiss, though the name is held.
    pub(crate) warnings: mpsc::Sender<LinkError>,
}

/// An answer to an offer, and whether this device hides its address from the other.
#[derive(serde::Serialize)]
struct Outgoing {
    #[serde(flatten)]
    message: DeviceMessage,
    relay_only: bool,
    /// Whether it needs a relay that has TCP.
    tcp: bool,
}

/// The sending side of a [`Route`].
struct RouteSender {
    role: Role,
    update: watch::Sender<Update>,
    told_to_move: Arc<Notify>,
}

#[derive(Default)]
struct Routes(Mutex<HashMap<SessionId, RouteSender>>);

/// The socket stays open, or is opened again, for as long as this lives.
pub(crate) struct Signalling {
    routes: Arc<Routes>,
    outgoing: mpsc::Sender<Outgoing>,
    _task: JoinSet<()>,
}

/// One session's updates. Dropping it stops them.
pub(crate) struct Route {
    signalling: Arc<Signalling>,
    session: SessionId,
    pub(crate) update: watch::Receiver<Update>,
    pub(crate) told_to_move: Arc<Notify>,
}

impl Signalling {
    pub(crate) fn start(account: Arc<Account>, hosting: Option<Hosting>) -> Arc<Self> {
        let (routes, (outgoing, queue)) = (Arc::<Routes>::default(), mpsc::channel(BACKLOG));
        let mut task = JoinSet::new();
        let presence = hosting.as_ref().and(account.home.as_ref()).and_then(Presence::enter);
        task.spawn(
            Dispatcher { account, routes: routes.clone(), queue, hosting, presence, hosted: false }
                .run(),
        );
        Arc::new(Self { routes, outgoing, _task: task })
    }

    pub(crate) fn route(self: &Arc<Self>, session: SessionId, role: Role) -> Route {
        let (sender, update) = watch::channel(None);
        let told_to_move = Arc::new(Notify::new());
        self.routes.lock().insert(
            session,
            RouteSender { role, update: sender, told_to_move: told_to_move.clone() },
        );
        Route { signalling: self.clone(), session, update, told_to_move }
    }

    /// A message that does not fit is lost, and the master's wait for it runs out.
    pub(crate) fn send(&self, message: DeviceMessage, relay_only: bool, tcp: bool) {
        let _ = self.outgoing.try_send(Outgoing { message, relay_only, tcp });
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.signalling.routes.lock().remove(&self.session);
    }
}

impl Routes {
    fn lock(&self) -> MutexGuard<'_, HashMap<SessionId, RouteSender>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn deliver(&self, session: SessionId, update: Result<WithFallbacks<Grant>, Ending>) {
        let routes = self.lock();
        // A device that is both ends of a session hears both grants.
        let route = routes
            .get(&session)
            .filter(|sender| update.as_ref().map_or(true, |grant| grant.inner.role == sender.role));
        if let Some(sender) =
            route.filter(|sender| !matches!(*sender.update.borrow(), Some(Err(_))))
        {
            sender.update.send_replace(Some(update));
        }
    }
}

struct Dispatcher {
    account: Arc<Account>,
    routes: Arc<Routes>,
    queue: mpsc::Receiver<Outgoing>,
    hosting: Option<Hosting>,
    presence: Option<Presence>,
    /// Whether the name was ever granted. Until then, any failure goes to the caller.
    hosted: bool,
}

impl Dispatcher {
    async fn run(mut self) {
        let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(20));
        loop {
            let began = Instant::now();
            let Err(error) = self.serve().await else { continue };
            let Some(pause) = retry_after(&error).filter(|_| self.hosted || self.hosting.is_none())
            else {
                // Sessions go on without pushes: each learns its fate when it next renews.
                if let Some(hosting) = self.hosting {
                    let _ = hosting.events.send(HostEvent::Failed(error)).await;
                }
                return;
            };
            let is_remote = matches!(error, Error::Master(_));
            self.note_outage(Some(error.into()));
            if began.elapsed() > STEADY {
                backoff.reset();
            }
            tokio::select! {
                () = backoff.wait(pause) => {}
                () = self.account.moves_from(self.account.link.url()), if is_remote => {}
            }
        }
    }

    /// Returns well only when the master has moved.
    async fn serve(&mut self) -> Result<(), Error> {
        let account = self.account.clone();
        let (mut socket, url) = account.socket().await?;
        self.hosting.take_if(|hosting| hosting.events.is_closed());
        if let Some(Hosting { name, .. }) = &self.hosting {
            self.presence.iter_mut().for_each(Presence::note_claim);
            socket.send(&DeviceMessage::Host { name: name.clone() }).await?;
        }
        let mut claiming = self.hosting.is_some();
        // A master that was moved by copying its database may still answer at the old URL.
        let mut moved = std::pin::pin!(account.moves_from(url));
        loop {
            let WithFallbacks { inner: signal, fallbacks, .. } = tokio::select! {
                signal = socket.recv() => signal?,
                () = &mut moved => return Ok(()),
                Some(message) = self.queue.recv() => {
                    socket.send(&message).await?;
                    continue;
                }
            };
            match signal {
                Signal::Hosting { .. } => {
                    claiming = false;
                    self.note_outage(None);
                    if !std::mem::replace(&mut self.hosted, true) {
                        self.tell_host(HostEvent::Hosting);
                    }
                }
                Signal::Error(problem) if problem.code == COPIED => {
                    if let Some(hosting) = &self.hosting {
                        let _ = hosting
                            .warnings
                            .try_send(LinkError::Refused { problem, retry_after: None });
                    }
                }
                Signal::Error(problem) if claiming => {
                    return Err(LinkError::Refused { problem, retry_after: None }.into());
                }
                // The socket stays, for the sessions that it still serves.
                Signal::Error(mut problem) if problem.code == "host_replaced" => {
                    if self.presence.take().is_some_and(|presence| presence.is_alone()) {
                        problem = replaced_by_a_copy(problem);
                        // So that the master tells the other, and its admin.
                        let _ = socket.send(&DeviceMessage::Copied).await;
                    }
                    let error = LinkError::Refused { problem, retry_after: None };
                    self.tell_host(HostEvent::Failed(error.into()));
                    self.hosting = None;
                }
                Signal::Offer { session_id, peer } => {
                    let is_heard = self.tell_host(HostEvent::Offer(session_id, peer));
                    if !is_heard {
                        socket
                            .send(&DeviceMessage::Refuse { session_id, distrusted: false })
                            .await?;
                    }
                }
                Signal::Grant(grant) => {
                    self.routes.deliver(grant.session_id, Ok(WithFallbacks::new(*grant, fallbacks)))
                }
                Signal::Ended { session_id, reason: EndReason::Closed } => {
                    self.routes.deliver(session_id, Err(Ending::Closed))
                }
                Signal::Ended { session_id, reason: EndReason::RelayBanned } => {
                    self.routes.deliver(session_id, Err(Ending::RelayBanned))
                }
                Signal::Ended { session_id, .. } => {
                    self.routes.deliver(session_id, Err(Ending::Revoked))
                }
                Signal::Move { session_id } => self
                    .routes
                    .lock()
                    .get(&session_id)
                    .into_iter()
                    .for_each(|sender| sender.told_to_move.notify_one()),
                _ => {}
            }
        }
    }

    fn note_outage(&self, outage: Option<Outage>) {
        if let Some(hosting) = &self.hosting {
            hosting.outage.send_replace(outage);
        }
    }

    fn tell_host(&self, event: HostEvent) -> bool {
        self.hosting.as_ref().is_some_and(|hosting| hosting.events.try_send(event).is_ok())
    }
}

fn replaced_by_a_copy(problem: Problem) -> Problem {
    // A host of release 0.1.0 leaves no mark in the folder.
    let detail = "another program took the name, and unless it is a host of release 0.1.0 in this \
                  folder, this device's folder has been copied; on the copy, run \
                  `wavry login --new-device`, or if you made no copy, remove this device from \
                  another one";
    Problem { code: COPIED.into(), detail: detail.into(), ..problem }
}
