//! Hosting: hearing offers, and consenting to them.

use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::LinkError;
use wavry_protocol::api::Peer;

use crate::account::{Account, Outage};
use crate::offers::{ANSWER_TIMEOUT, Host, Offers, unanswered};
use crate::signalling::{BACKLOG, HostEvent, Hosting, Signalling};
use crate::{Connection, Error, Offer, Options};

/// A device that clients can ask for by name. It outlasts restarts of the master. Once it is
/// dropped, offers are refused; its connections go on.
pub struct Listener {
    offers: Offers,
    outage: watch::Receiver<Option<Outage>>,
    warnings: mpsc::Receiver<LinkError>,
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
        let (warning_sender, warnings) = mpsc::channel(1);
        let signalling = Signalling::start(
            account.clone(),
            Some(Hosting {
                name: name.to_owned(),
                events: sender,
                outage: noted,
                warnings: warning_sender,
            }),
        );
        match timeout(ANSWER_TIMEOUT, events.recv()).await {
            Ok(Some(HostEvent::Hosting)) => {
                let offers =
                    Offers::new(Host { account, signalling, options, name: name.into() }, events);
                Ok(Self { offers, outage, warnings, accepting: JoinSet::new() })
            }
            Ok(Some(HostEvent::Failed(error))) => Err(error),
            _ => Err(unanswered()),
        }
    }

    /// Consents to every [`Offer`], and returns the next session that comes up. One that fails to is
    /// passed over, and holds up no other. Cancelling it loses nothing.
    ///
    /// An error means that the device is a host no more.
    pub async fn accept(&mut self) -> Result<Connection, Error> {
        loop {
            tokio::select! {
                Some(done) = self.accepting.join_next() => if let Ok(Ok(connection)) = done {
                    return Ok(connection);
                },
                offer = self.offers.next() => {
                    if let Some(offer) = Some(offer?).filter(|_| self.accepting.len() < BACKLOG) {
                        self.accepting.spawn(offer.accept());
                    }
                }
            }
        }
    }

    /// Waits for a client to ask, for a host that wants to choose. Cancelling it loses nothing.
    pub async fn offer(&mut self) -> Result<Offer, Error> {
        self.offers.next().await
    }

    /// The latest clients, up to 64, that were refused since this was last called because the
    /// rings did not vouch for them. Who each was is only the master's word.
    pub fn take_refused(&mut self) -> Vec<(Peer, Error)> {
        self.offers.refused.drain(..).rev().collect()
    }

    /// Why no offer can come just now, such as that the master is away or the device's folder
    /// cannot be used. The listener keeps trying.
    pub fn outage(&self) -> Option<Error> {
        self.outage.borrow().clone().map(Error::from)
    }

    /// What the master has warned of since this was last called, such as `device_copied`. Hosting
    /// goes on.
    pub fn take_warning(&mut self) -> Option<Error> {
        self.warnings.try_recv().ok().map(Error::Master)
    }
}
