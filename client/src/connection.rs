//! A running session, as a program holds it.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::task::JoinHandle;
use wavry_protocol::api::{Grant, Peer};
use wavry_protocol::{Jti, NoiseSecret, RelayId, SessionId};

use crate::account::Account;
use crate::driver::{self, Driver};
use crate::session::{Session, Stats, Status};
use crate::signalling::Route;
use crate::{Ending, Error};

/// Datagrams encrypted between one look at the socket and the next.
const SEND_CHUNK: usize = 48;
/// How long closing waits for the master to hear of it.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A session with one other device. Datagrams arrive whole, at most once, or not at all, and
/// perhaps out of order. Any number of tasks may send and receive at once. Dropping it closes it.
pub struct Connection {
    driver: Arc<Driver>,
    session_id: SessionId,
    peer: Peer,
    keeper: JoinHandle<()>,
}

impl Connection {
    pub(crate) async fn open(
        account: Arc<Account>,
        route: Route,
        grant: Grant,
        session_key: NoiseSecret,
    ) -> Result<Self, Error> {
        let addresses = driver::resolve(&account, &grant).await?;
        let device_key = account.device.noise_secret.clone();
        let session = Session::new(Instant::now(), &grant, addresses, session_key, device_key);
        let driver = Driver::start(session)?;
        let keeper = tokio::spawn(driver::keep_lease(driver.clone(), account, route));
        let connection = Self { driver, session_id: grant.session_id, peer: grant.peer, keeper };
        // A session that opened and closed at once may still hold datagrams to read.
        connection
            .driver
            .wait(|session| match session.status() {
                _ if session.has_opened() => Some(Ok(())),
                Status::Ended(ending) => Some(Err(ending.clone())),
                _ => None,
            })
            .await?;
        Ok(connection)
    }

    /// Sends one datagram of up to 65,507 bytes. It waits only if the socket's buffer is full.
    pub async fn send(&self, datagram: &[u8]) -> Result<(), Error> {
        self.send_batch(&[datagram]).await
    }

    /// Sends several, in far fewer system calls if they are of one size. On an error, those before
    /// the one at fault have been sent.
    pub async fn send_batch(&self, datagrams: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        for chunk in datagrams.chunks(SEND_CHUNK) {
            self.driver
                .send(|session, now| {
                    chunk.iter().try_for_each(|datagram| session.send(now, datagram.as_ref()))
                })
                .await?;
        }
        Ok(())
    }

    /// Waits for a datagram. Once the session has ended and all that arrived has been read, it
    /// fails with [`Error::Ended`]. Cancelling it loses nothing.
    pub async fn recv(&self) -> Result<Bytes, Error> {
        self.driver.wait(|session| session.recv().map(Ok).or_else(|| ended(session))).await
    }

    /// Waits as [`Connection::recv`] does, then appends all that has arrived. Returns how many.
    pub async fn recv_batch(&self, datagrams: &mut Vec<Bytes>) -> Result<usize, Error> {
        let before = datagrams.len();
        self.driver
            .wait(|session| {
                datagrams.extend(std::iter::from_fn(|| session.recv()));
                (datagrams.len() > before)
                    .then(|| Ok(datagrams.len() - before))
                    .or_else(|| ended(session))
            })
            .await
    }

    /// Waits for the session to end.
    pub async fn ended(&self) -> Ending {
        self.driver.ended().await
    }

    /// Ends the session, and tells the other device, the relay and the master.
    pub async fn close(mut self) {
        self.driver.update(Session::close);
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, &mut self.keeper).await;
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
}

fn ended<T>(session: &Session) -> Option<Result<T, Error>> {
    match session.status() {
        Status::Ended(ending) => Some(Err(ending.clone().into())),
        _ => None,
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
