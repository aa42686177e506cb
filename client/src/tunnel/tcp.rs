//! Joining a TCP connection to a stream.

use std::io::{self, ErrorKind};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};

use super::wire::PROGRAM_CLOSED;
use crate::Stream;
use crate::streams::{Reader, Writer, reset_code};

const BUFFER: usize = 32 << 10;
/// A reset discards what has not been read, so a program's last words get this long to arrive.
const LINGER: Duration = Duration::from_millis(250);

/// A connection that is reset, unless it is carried to its end. That holds if the process is killed.
pub(super) struct Tcp(TcpStream);

impl Tcp {
    pub(super) fn new(tcp: TcpStream) -> Self {
        // These fail only if the connection has, which its first use will show.
        let _ = tcp.set_nodelay(true);
        let _ = SockRef::from(&tcp).set_linger(Some(Duration::ZERO));
        Self(tcp)
    }

    /// Carries both directions until both have ended, or either side is reset.
    pub(super) async fn join(mut self, mut stream: Stream) -> io::Result<()> {
        let (from_program, to_program) = self.0.split();
        tokio::try_join!(
            outward(from_program, &mut stream.writer),
            inward(&mut stream.reader, to_program)
        )?;
        SockRef::from(&self.0).set_linger(None)
    }
}

async fn outward(mut program: ReadHalf<'_>, stream: &mut Writer) -> io::Result<()> {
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

async fn inward(stream: &mut Reader, mut program: WriteHalf<'_>) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER);
    loop {
        buffer.clear();
        if stream.read_buf(&mut buffer).await? == 0 {
            // If the program has gone, the other direction finds out how.
            let _ = program.shutdown().await;
            return Ok(());
        }
        match program.write_all(&buffer).await {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                stream.stop(PROGRAM_CLOSED);
                return Ok(());
            }
            outcome => outcome?,
        }
    }
}
