//! Hosting: hearing offers, and consenting to them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::LinkError;
use wavry_protocol::api::{DeviceMessage, Peer};
use wavry_protocol::{NoiseSecret, Role, SessionId};

use crate::account::Account;
use crate::signalling::{BACKLOG, HostEvent, Hosting, Signalling};
use crate::{Connection, Error, Options};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

/// A device that clients can ask for by name. It outlasts restarts of the master. Once it is
/// dropped, offers are refused; its connections go on.
pub struct Listener {
    account: Arc<Account>,
    signalling: Arc<Signalling>,
    options: Options,
    events: mpsc::Receiver<HostEvent>,
    outage: watch::Receiver<Option<LinkError>>,
    accepting: JoinSet<Result<Connection, Error>>,
}

impl Listener {
    pub(crate) async fn open(
        account: Arc<Account>,
        name: &str,
        options: Options,
    ) -> Result<Self, Error> {
        let (sender, mut events) = mpsc::channel(BACKLOG);
        let (noted, outage) = watch::channel(None);
        let signalling = Signalling::start(
            account.clone(),
            Some(Hosting { name: name.to_owned(), events: sender, outage: noted }),
        );
        match timeout(ANSWER_TIMEOUT, events.recv()).await {
            Ok(Some(HostEvent::Hosting)) => {
                Ok(Self { account, signalling, options, events, outage, accepting: JoinSet::new() })
            }
            Ok(Some(HostEvent::Failed(error))) => Err(error),
            _ => Err(unanswered()),
        }
    }

    /// Consents to every offer, and returns the next session that comes up. One that fails to is
    /// passed over, and holds up no other. Cancelling it loses nothing.
    ///
    /// An error means that the device is a host no more.
    pub async fn accept(&mut self) -> Result<Connection, Error> {
        loop {
            tokio::select! {
                Some(done) = self.accepting.join_next() => if let Ok(Ok(connection)) = done {
                    return Ok(connection);
                },
                event = self.events.recv() => {
                    if let Some(offer) = self.offer_in(event)?.filter(|_| self.accepting.len() < BACKLOG) {
                        self.accepting.spawn(offer.accept());
                    }
                }
            }
        }
    }

    /// Waits for a client to ask, for a host that wants to choose. Cancelling it loses nothing.
    pub async fn offer(&mut self) -> Result<Offer, Error> {
        loop {
            let event = self.events.recv().await;
            if let Some(offer) = self.offer_in(event)? {
                return Ok(offer);
            }
        }
    }

    /// Why no offer can come just now, such as that the master is away. The listener keeps trying.
    pub fn outage(&self) -> Option<Error> {
        self.outage.borrow().clone().map(Error::Master)
    }

    fn offer_in(&self, event: Option<HostEvent>) -> Result<Option<Offer>, Error> {
        match event {
            Some(HostEvent::Offer(session, peer)) => {
                let (account, signalling) = (self.account.clone(), self.signalling.clone());
                let options = self.options.clone();
                Ok(Some(Offer { account, signalling, options, session, peer, answered: false }))
            }
            Some(HostEvent::Hosting) => Ok(None),
            Some(HostEvent::Failed(error)) => Err(error),
            None => Err(LinkError::Unreachable("hosting has ended".into()).into()),
        }
    }
}

/// A client's request for a session. The master waits ten seconds; dropping it refuses.
pub struct Offer {
    account: Arc<Account>,
    signalling: Arc<Signalling>,
    options: Options,
    session: SessionId,
    peer: Peer,
    answered: bool,
}

impl Offer {
    /// Who asks.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Consents, and returns once both ends have the keys.
    pub async fn accept(mut self) -> Result<Connection, Error> {
        let session_key = NoiseSecret::generate();
        let mut route = self.signalling.route(self.session, Role::Host);
        self.signalling.send(DeviceMessage::Consent {
            session_id: self.session,
            session_key: session_key.public_key(),
            vantage: self.account.vantage().clone(),
        });
        self.answered = true;
        let _ = timeout(ANSWER_TIMEOUT, route.news.changed()).await;
        let mut grant = route.news.borrow_and_update().clone().ok_or_else(unanswered)??;
        // The handshake must prove the device that was consented to, whatever the grant says.
        grant.peer = self.peer.clone();
        Connection::open(self.account.clone(), route, grant, session_key, &self.options).await
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        if !self.answered {
            self.signalling.send(DeviceMessage::Refuse { session_id: self.session });
        }
    }
}

fn unanswered() -> Error {
    LinkError::Unreachable("it did not answer in time".into()).into()
}
