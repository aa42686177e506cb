//! Joining a TCP connection to a stream.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};

use super::limits::Activity;
use super::wire::PROGRAM_CLOSED;
use crate::Stream;
use crate::streams::{Reader, Writer, reset_code};

const BUFFER: usize = 32 << 10;
/// A reset discards what has not been read, so a program's last words get this long to arrive.
const LINGER: Duration = Duration::from_millis(250);

/// A connection that is reset, unless it is carried to its end. That holds if the process is killed.
pub(super) struct Tcp(TcpStream);

/// Where a connection's task shows what the connection is doing.
#[derive(Clone)]
pub(super) struct Gauge(Arc<Mutex<Activity>>);

impl Gauge {
    pub(super) fn new(port: u16) -> Self {
        let moved = Instant::now();
        Self(Arc::new(Activity { port, moved, half_closed: false, unread_since: None }.into()))
    }

    pub(super) fn read(&self) -> Activity {
        *self.lock()
    }

    /// Runs one direction, whose end leaves the connection half-closed.
    async fn direction(&self, carry: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        carry.await?;
        self.note(|it| it.half_closed = true);
        Ok(())
    }

    /// Notes that something has passed, and what else has changed.
    fn note(&self, change: impl FnOnce(&mut Activity)) {
        let mut activity = self.lock();
        activity.moved = Instant::now();
        change(&mut activity);
    }

    fn lock(&self) -> MutexGuard<'_, Activity> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tcp {
    pub(super) fn new(tcp: TcpStream) -> Self {
        // These fail only if the connection has, which its first use will show.
        let _ = tcp.set_nodelay(true);
        let _ = SockRef::from(&tcp).set_linger(Some(Duration::ZERO));
        Self(tcp)
    }

    /// Carries both directions until both have ended, or either side is reset.
    pub(super) async fn join(mut self, mut stream: Stream, gauge: &Gauge) -> io::Result<()> {
        let (from_program, to_program) = self.0.split();
        tokio::try_join!(
            gauge.direction(outward(from_program, &mut stream.writer, gauge)),
            gauge.direction(inward(&mut stream.reader, to_program, gauge))
        )?;
        SockRef::from(&self.0).set_linger(None)
    }
}

async fn outward(mut program: ReadHalf<'_>, stream: &mut Writer, gauge: &Gauge) -> io::Result<()> {
    let stopped = stream.stopped();
    let copy = async {
        let mut buffer = Vec::with_capacity(BUFFER);
        loop {
            buffer.clear();
            match program.read_buf(&mut buffer).await {
                Ok(0) => return stream.shutdown().await,
                Ok(_) => stream.write_all(&buffer).await?,
                Err(error) => {
                    tokio::time::sleep(LINGER).await;
                    return Err(error);
                }
            }
            gauge.note(|_| {});
        }
    };
    let outcome = tokio::select! {
        outcome = copy => outcome,
        outcome = stopped => outcome,
    };
    match outcome {
        Err(error) if reset_code(&error) == Some(PROGRAM_CLOSED) => Ok(()),
        outcome => outcome,
    }
}

async fn inward(stream: &mut Reader, mut program: WriteHalf<'_>, gauge: &Gauge) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER);
    loop {
        buffer.clear();
        if stream.read_buf(&mut buffer).await? == 0 {
            // If the program has gone, the other direction finds out how.
            let _ = program.shutdown().await;
            return Ok(());
        }
        gauge.note(|it| it.unread_since = Some(it.moved));
        let written = program.write_all(&buffer).await;
        gauge.note(|it| it.unread_since = None);
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                stream.stop(PROGRAM_CLOSED);
                return Ok(());
            }
            outcome => outcome?,
        }
    }
}
