//! A running session, as a program holds it.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::task::JoinHandle;
use wavry_protocol::api::{Grant, Peer, WithFallbacks};
use wavry_protocol::{Jti, NoiseSecret, RelayId, SessionId};

use crate::account::Account;
use crate::driver::{self, Contact, Driver, Parties};
use crate::pipe::Pipe;
use crate::session::{Session, Stats, TrafficClass};
use crate::signalling::Route;
use crate::streams::Streams;
use crate::{Ending, Error, Options, Stream, port_mapping};

/// How long closing waits for the master to hear of it.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A session with one other device. Datagrams arrive whole, at most once, or not at all, and
/// perhaps out of order. Any number of tasks may send and receive at once. Dropping it closes it.
pub struct Connection {
    driver: Arc<Driver>,
    datagrams: Pipe,
    session_id: SessionId,
    peer: Peer,
    /// Ends once the master has heard of the session's end, and the router has its port back.
    upkeep: JoinHandle<()>,
    pub(crate) streams: Streams,
}

impl Connection {
    pub(crate) async fn open(
        account: Arc<Account>,
        route: Route,
        grant: WithFallbacks<Grant>,
        session_key: NoiseSecret,
        options: &Options,
        host_name: Option<Arc<str>>,
    ) -> Result<Self, Error> {
        let (contact, grant) = (Contact::of(&grant), grant.inner);
        let addresses = contact.resolve_promptly(&account).await?;
        let device_key = account.device.noise_secret.clone();
        let mut session = Session::new(Instant::now(), &grant, addresses, session_key, device_key);
        session.configure(Instant::now(), options);
        if contact.has_tcp() {
            session.offer_tcp();
        }
        let driver = Driver::start(session, account.clone(), contact)?;
        let parties = Parties { host_name, peer: grant.peer.clone() };
        let lease = driver::keep_lease(driver.clone(), account, route, parties);
        let mapping = (options.map_ports && !options.relay_only)
            .then(|| driver::keep_mapping(driver.clone()));
        let upkeep = tokio::spawn(async move {
            tokio::join!(lease, async {
                if let Some(mapping) = mapping {
                    mapping.await;
                }
            });
        });
        let datagrams = Pipe { driver: driver.clone(), class: TrafficClass::Datagram };
        let Grant { session_id, role, peer, .. } = grant;
        let streams =
            Streams::new(Pipe { driver: driver.clone(), class: TrafficClass::Stream }, role);
        let connection = Self { driver, datagrams, session_id, peer, upkeep, streams };
        match (connection.driver.opened().await, connection.driver.take_proxy_refusal()) {
            (Ok(()), _) => Ok(connection),
            (Err(Ending::RelayUnreachable), Some(refusal)) => Err(refusal.into()),
            (Err(ending), _) => Err(ending.into()),
        }
    }

    /// Sends one datagram of up to 65,507 bytes. It waits only if the socket's buffer is full.
    pub async fn send(&self, datagram: &[u8]) -> Result<(), Error> {
        self.send_batch(&[datagram]).await
    }

    /// Sends several, in far fewer system calls if they are of one size. On an error, those before
    /// the one at fault have been sent.
    pub async fn send_batch(&self, datagrams: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        self.datagrams.send_each(datagrams, |datagram| [&[], datagram.as_ref()]).await
    }

    /// Waits for a datagram. Once the session has ended and all that arrived has been read, it
    /// fails with [`Error::Ended`]. Cancelling it loses nothing.
    pub async fn recv(&self) -> Result<Bytes, Error> {
        let look =
            |session: &mut Session| session.recv().map(Ok).or_else(|| session.ending().map(Err));
        Ok(self.driver.wait(TrafficClass::Datagram, look).await?)
    }

    /// Waits as [`Connection::recv`] does, then appends all that has arrived. Returns how many.
    pub async fn recv_batch(&self, datagrams: &mut Vec<Bytes>) -> Result<usize, Error> {
        self.datagrams.recv(datagrams, usize::MAX).await
    }

    /// Opens a reliable stream, which the other end gets from [`Connection::accept_stream`].
    ///
    /// It waits until the other end has called either of the two, and while this end has 1,536
    /// streams open.
    pub async fn open_stream(&self) -> Result<Stream, Error> {
        self.streams.open().await
    }

    /// Waits for a stream that the other end has opened. Cancelling it loses nothing.
    pub async fn accept_stream(&self) -> Result<Stream, Error> {
        self.streams.accept().await
    }

    /// Waits for the session to end.
    pub async fn ended(&self) -> Ending {
        self.driver.ended().await
    }

    /// Ends the session, and tells the other device, the relay and the master.
    pub async fn close(mut self) {
        self.driver.update(Session::close);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, &mut self.upkeep).await;
    }

    /// Moves to a new socket, for when the machine has changed networks.
    pub fn rebind(&self) -> Result<(), Error> {
        Ok(self.driver.rebind()?)
    }

    /// The device at the other end, whose key the handshake proved.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// The session's id.
    pub fn session_id(&self) -> SessionId {
        self.session_id
    }

    /// The id of the current lease.
    pub fn jti(&self) -> Jti {
        self.driver.read(|session| session.jti())
    }

    /// The relay of the current lease.
    pub fn relay_id(&self) -> RelayId {
        self.driver.read(Session::relay_id)
    }

    /// How the session is doing.
    pub fn stats(&self) -> Stats {
        self.driver.read(|session| session.stats(Instant::now()))
    }

    /// Why the lease could not be renewed when that was last tried, such as a lockdown. The tries
    /// go on, and data stops when the lease runs out.
    pub fn renewal_error(&self) -> Option<Error> {
        self.driver.renewal_error().clone().map(Error::from)
    }

    /// What the router last said, once it has been asked for [a port](Options::map_ports).
    pub fn port_mapping(&self) -> Option<port_mapping::Outcome> {
        self.driver.mapping()
    }

    pub(crate) fn pipe(&self, class: TrafficClass) -> Pipe {
        Pipe { driver: self.driver.clone(), class }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.update(Session::close);
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("peer", &self.peer.device_id).finish_non_exhaustive()
    }
}
