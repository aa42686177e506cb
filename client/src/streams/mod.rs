//! Reliable streams: one QUIC connection, whose packets travel inside the session.

mod config;
mod congestion;
mod socket;
mod stream;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Endpoint, TokioRuntime};
use tokio::sync::watch;
use wavry_link::Backoff;
use wavry_protocol::Role;

pub(crate) use self::config::MAX_STREAMS;
use self::socket::{DUMMY_ADDRESS, SessionSocket};
pub use self::stream::Stream;
pub(crate) use self::stream::{ABANDONED, Reader, Writer, reset_code};
use crate::pipe::Pipe;
use crate::{Ending, Error};

/// What the host sends until the client begins. It is too short to be a QUIC packet.
const READY: &[u8] = &[0];

/// A session's QUIC connection. Nothing runs until a stream is first asked for.
pub(crate) struct Streams {
    pipe: Pipe,
    role: Role,
    state: OnceLock<watch::Receiver<State>>,
    pub(crate) extended: Extended,
}

/// Whether the ends have had a tunnel's control stream. What they agreed by that holds for the rest
/// of the session, even if an end stops its tunnel and starts it again.
#[derive(Clone, Default)]
pub(crate) struct Extended(Arc<AtomicBool>);

impl Extended {
    pub(crate) fn get(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }

    pub(crate) fn set(&self) {
        self.0.store(true, Ordering::Release);
    }
}

#[derive(Default)]
struct State {
    /// It stays after a failure, since streams that had arrived can still be read.
    quic: Option<quinn::Connection>,
    failure: Option<Failure>,
}

#[derive(Clone)]
enum Failure {
    Ended(Ending),
    Broken(String),
}

impl Streams {
    pub(crate) fn new(pipe: Pipe, role: Role) -> Self {
        Self { pipe, role, state: OnceLock::new(), extended: Extended::default() }
    }

    pub(crate) async fn open(&self) -> Result<Stream, Error> {
        match self.opening().await {
            Some(stream) => Ok(stream),
            None => Err(self.failed().await),
        }
    }

    /// As [`Self::open`], for another task. If it gives `None`, [`Self::failed`] says why.
    pub(crate) fn opening(&self) -> impl Future<Output = Option<Stream>> + use<> {
        let state = self.state();
        async move { Stream::open(&connected(state).await?).await }
    }

    pub(crate) async fn accept(&self) -> Result<Stream, Error> {
        match self.quic().await?.accept_bi().await {
            Ok(halves) => Ok(Stream::accepted(halves)),
            Err(_) => Err(self.failed().await),
        }
    }

    /// Waits until there can be no more streams, which is mostly because the session has ended.
    pub(crate) async fn failed(&self) -> Error {
        let mut state = self.state();
        let state = state.wait_for(|state| state.failure.is_some()).await;
        match state.ok().and_then(|state| state.failure.clone()) {
            Some(Failure::Ended(ending)) => ending.into(),
            Some(Failure::Broken(why)) => io::Error::other(format!("streams failed: {why}")).into(),
            None => Ending::Closed.into(),
        }
    }

    async fn quic(&self) -> Result<quinn::Connection, Error> {
        match connected(self.state()).await {
            Some(quic) => Ok(quic),
            None => Err(self.failed().await),
        }
    }

    fn state(&self) -> watch::Receiver<State> {
        let start = || {
            let (state, watched) = watch::channel(State::default());
            let (pipe, role) = (self.pipe.clone(), self.role);
            tokio::spawn(async move {
                let Err(failure) = run(pipe, role, &state).await;
                state.send_modify(|state| state.failure = Some(failure));
            });
            watched
        };
        self.state.get_or_init(start).clone()
    }
}

async fn connected(mut state: watch::Receiver<State>) -> Option<quinn::Connection> {
    let settled = |state: &State| state.quic.is_some() || state.failure.is_some();
    state.wait_for(settled).await.ok().and_then(|state| state.quic.clone())
}

async fn run(
    pipe: Pipe,
    role: Role,
    state: &watch::Sender<State>,
) -> Result<std::convert::Infallible, Failure> {
    let arrived = rendezvous(&pipe, role).await?;
    let socket = Arc::new(SessionSocket::new(pipe, arrived));
    let server = (role == Role::Host).then(config::server).transpose()?;
    let runtime = Arc::new(TokioRuntime);
    let endpoint =
        Endpoint::new_with_abstract_socket(Default::default(), server, socket.clone(), runtime)
            .map_err(broken)?;
    let carry = async {
        let quic = handshake(&endpoint, role).await?;
        state.send_modify(|state| state.quic = Some(quic.clone()));
        Err(broken(quic.closed().await))
    };
    let failure = tokio::select! {
        failure = carry => failure,
        failure = socket.ended() => Err(failure),
    };
    endpoint.close(0u8.into(), b"");
    failure
}

/// Waits until both ends want streams. A handshake that had waited for the other end's program
/// would take that wait for the round trip, and pace everything after it accordingly.
async fn rendezvous(pipe: &Pipe, role: Role) -> Result<Vec<Bytes>, Error> {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
    let mut arrived = Vec::new();
    loop {
        if role == Role::Host {
            pipe.send(&[[READY, &[]]]).await?;
        }
        tokio::select! {
            count = pipe.recv(&mut arrived, 1) => return count.map(|_| arrived),
            () = tokio::time::sleep(backoff.delay()), if role == Role::Host => {}
        }
    }
}

async fn handshake(endpoint: &Endpoint, role: Role) -> Result<quinn::Connection, Failure> {
    let connecting = match role {
        Role::Client => {
            endpoint.connect_with(config::client()?, DUMMY_ADDRESS, config::NAME).map_err(broken)?
        }
        Role::Host => {
            let incoming = endpoint.accept().await.ok_or(Failure::Ended(Ending::Closed))?;
            let connecting = incoming.accept().map_err(broken)?;
            endpoint.set_server_config(None);
            connecting
        }
    };
    connecting.await.map_err(broken)
}

/// QUIC's errors quote the other end's words, so they are escaped.
fn broken(error: impl ToString) -> Failure {
    Failure::Broken(error.to_string().escape_debug().take(200).collect())
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Ended(ending) => Self::Ended(ending),
            error => broken(error),
        }
    }
}
