//! One reliable stream.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use quinn::{ReadError, RecvStream, SendStream, VarInt, WriteError};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The code with which a stream is reset when it is dropped unfinished.
pub(crate) const ABANDONED: u32 = 0;
/// QUIC says nothing of a stream until something is written, so the opener writes this.
const OPENING: [u8; 1] = [0];

/// Bytes in both directions that arrive once and in order, as over TCP.
///
/// Writes wait while the other end is 2 MiB behind in its reading. `shutdown` ends this direction
/// and leaves the other open. Dropping a stream that was not shut down resets it, so that the other
/// end gets [`ErrorKind::ConnectionReset`] and cannot take a part for the whole.
///
/// A stream outlasts whatever its session does, and fails with [`ErrorKind::ConnectionAborted`]
/// once that has ended. See [`Stream::delivered`] before closing the session.
#[derive(Debug)]
pub struct Stream {
    pub(crate) reader: Reader,
    pub(crate) writer: Writer,
}

#[derive(Debug)]
pub(crate) struct Reader {
    quic: RecvStream,
    /// Whether [`OPENING`] is still to be read.
    opening: bool,
}

#[derive(Debug)]
pub(crate) struct Writer {
    quic: SendStream,
    finished: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the other end reset the stream")]
struct Reset(VarInt);

impl Stream {
    /// Shuts this direction down, and waits until the other device has all that was written.
    /// Closing the session discards whatever it does not have yet.
    pub async fn delivered(&mut self) -> io::Result<()> {
        self.writer.finish();
        self.writer.stopped().await
    }

    /// `None` if the QUIC connection has failed.
    pub(super) async fn open(quic: &quinn::Connection) -> Option<Self> {
        let mut stream = Self::new(quic.open_bi().await.ok()?, false);
        match stream.writer.quic.write_all(&OPENING).await {
            Err(WriteError::ConnectionLost(_)) => None,
            _ => Some(stream),
        }
    }

    pub(super) fn accepted(halves: (SendStream, RecvStream)) -> Self {
        Self::new(halves, true)
    }

    /// Ends both directions at once, with a code that the other end finds by [`reset_code`].
    pub(crate) fn reset(mut self, code: u32) {
        self.reader.stop(code);
        let _ = self.writer.quic.reset(code.into());
        self.writer.finished = true;
    }

    fn new((send, recv): (SendStream, RecvStream), opening: bool) -> Self {
        Self {
            reader: Reader { quic: recv, opening },
            writer: Writer { quic: send, finished: false },
        }
    }
}

impl Reader {
    /// Tells the other end that nothing more will be read.
    pub(crate) fn stop(&mut self, code: u32) {
        let _ = self.quic.stop(code.into());
    }
}

impl Writer {
    pub(crate) fn finish(&mut self) {
        self.finished = true;
        let _ = self.quic.finish();
    }

    /// Fails when the other end stops reading, and succeeds if it has had the whole stream.
    pub(crate) fn stopped(&self) -> impl Future<Output = io::Result<()>> + use<> {
        let stopped = self.quic.stopped();
        async { stopped.await.map_err(|_| ended())?.map_or(Ok(()), |code| Err(reset(code))) }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !self.finished {
            let _ = self.quic.reset(ABANDONED.into());
        }
    }
}

/// The code that the other end gave, if `error` is that it reset or stopped a stream.
pub(crate) fn reset_code(error: &io::Error) -> Option<u32> {
    let Reset(code) = error.get_ref()?.downcast_ref()?;
    code.into_inner().try_into().ok()
}

fn reset(code: VarInt) -> io::Error {
    io::Error::new(ErrorKind::ConnectionReset, Reset(code))
}

fn ended() -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, "the stream's session has ended")
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let failed = |error| match error {
            ReadError::Reset(code) => reset(code),
            _ => ended(),
        };
        if self.opening {
            ready!(self.quic.poll_read(context, &mut [0; OPENING.len()])).map_err(failed)?;
            self.opening = false;
        }
        self.quic.poll_read_buf(context, buffer).map_err(failed)
    }
}

impl AsyncWrite for Writer {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        SendStream::poll_write(Pin::new(&mut self.quic), context, bytes).map_err(
            |error| match error {
                WriteError::Stopped(code) => reset(code),
                WriteError::ClosedStream => ErrorKind::BrokenPipe.into(),
                _ => ended(),
            },
        )
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.finish();
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(context)
    }
}
