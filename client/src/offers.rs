//! Clients' requests for sessions, each checked against the rings before a program sees it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::LinkError;
use wavry_protocol::api::{DeviceMessage, Peer};
use wavry_protocol::{NoiseSecret, Role, SessionId};

use crate::account::Account;
use crate::signalling::{BACKLOG, HostEvent, Signalling};
use crate::{Connection, Error, Options};

pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

/// What all of one host's offers have in common.
pub(crate) struct Host {
    pub(crate) account: Arc<Account>,
    pub(crate) signalling: Arc<Signalling>,
    pub(crate) options: Options,
    pub(crate) name: Arc<str>,
}

impl Host {
    fn answer(&self, message: DeviceMessage) {
        self.signalling.send(message, self.options.relay_only, self.account.needs_tcp());
    }
}

pub(crate) struct Offers {
    host: Arc<Host>,
    events: mpsc::Receiver<HostEvent>,
    checking: JoinSet<(Offer, Result<(), Error>)>,
    /// The latest that failed the check.
    pub(crate) refused: VecDeque<(Peer, Error)>,
}

impl Offers {
    pub(crate) fn new(host: Host, events: mpsc::Receiver<HostEvent>) -> Self {
        Self { host: Arc::new(host), events, checking: JoinSet::new(), refused: VecDeque::new() }
    }

    /// Cancelling it loses nothing.
    pub(crate) async fn next(&mut self) -> Result<Offer, Error> {
        loop {
            tokio::select! {
                Some(Ok((mut offer, checked))) = self.checking.join_next() => {
                    let Err(error) = checked else { return Ok(offer) };
                    offer.distrusted = matches!(error, Error::Distrust(_));
                    self.refused.truncate(BACKLOG - 1);
                    self.refused.push_front((offer.peer.clone(), error));
                }
                event = self.events.recv() => match event {
                    Some(HostEvent::Offer(session, peer)) => self.check(session, peer),
                    Some(HostEvent::Hosting) => {}
                    Some(HostEvent::Failed(error)) => return Err(error),
                    None => return Err(LinkError::Unreachable("hosting has ended".into()).into()),
                }
            }
        }
    }

    fn check(&mut self, session: SessionId, peer: Peer) {
        let offer =
            Offer { host: self.host.clone(), session, peer, answered: false, distrusted: false };
        if self.checking.len() < BACKLOG {
            self.checking.spawn(async move {
                let checked = offer.host.account.check_client(&offer.host.name, &offer.peer).await;
                (offer, checked)
            });
        }
    }
}

/// A request for a session, from a device of this account or of a user that the host is shared
/// with. The master waits ten seconds; dropping it refuses.
pub struct Offer {
    host: Arc<Host>,
    session: SessionId,
    peer: Peer,
    answered: bool,
    distrusted: bool,
}

impl Offer {
    /// Who asks.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// Consents, and returns once both ends have the keys.
    pub async fn accept(mut self) -> Result<Connection, Error> {
        let session_key = NoiseSecret::generate();
        let mut route = self.host.signalling.route(self.session, Role::Host);
        self.host.answer(DeviceMessage::Consent {
            session_id: self.session,
            session_key: session_key.public_key(),
            vantage: self.host.account.vantage().clone(),
        });
        self.answered = true;
        let _ = timeout(ANSWER_TIMEOUT, route.update.changed()).await;
        let mut grant = route.update.borrow_and_update().clone().ok_or_else(unanswered)??;
        // The handshake must prove the device that was consented to, whatever the grant says.
        grant.inner.peer = self.peer.clone();
        Connection::open(
            self.host.account.clone(),
            route,
            grant,
            session_key,
            &self.host.options,
            Some(self.host.name.clone()),
        )
        .await
    }
}

impl Drop for Offer {
    fn drop(&mut self) {
        if !self.answered {
            self.host.answer(DeviceMessage::Refuse {
                session_id: self.session,
                distrusted: self.distrusted,
            });
        }
    }
}

pub(crate) fn unanswered() -> Error {
    LinkError::Unreachable("it did not answer in time".into()).into()
}
