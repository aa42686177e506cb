//! Limiting what is read from a connection: so much before it has shown a lease, and then so fast.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep_until};
use wavry_protocol::Kbps;

/// TLS, the WebSocket's request and a presentation take about 4 KiB.
const MAX_BYTES_TO_BIND: usize = 64 << 10;
/// Past twice its cap and this much, all that a peer sends would be dropped anyway.
const SPARE_KBPS: u64 = 8000;
const BURST: Duration = Duration::from_millis(500);

/// What has been read from one connection.
#[derive(Default)]
pub(super) struct Meter(Mutex<Reading>);

#[derive(Default)]
struct Reading {
    /// `None` until a peer is bound.
    kbps: Option<u64>,
    unleased_bytes: usize,
    /// When all that was read since then would have come, at that rate.
    paid_at: Option<Instant>,
}

impl Meter {
    pub(super) fn allow(&self, cap: Kbps) {
        self.lock().kbps = Some(2 * u64::from(cap.get()) + SPARE_KBPS);
    }

    pub(super) fn charge(&self, now: Instant, bytes: usize) {
        let mut reading = self.lock();
        match reading.kbps {
            None => reading.unleased_bytes += bytes,
            Some(kbps) => {
                let time = Duration::from_nanos(bytes as u64 * 8_000_000 / kbps);
                reading.paid_at = Some(reading.paid_at.map_or(now, |at| at.max(now)) + time);
            }
        }
    }

    /// When more may be read, if not now.
    fn resumes_at(&self, now: Instant) -> io::Result<Option<Instant>> {
        let reading = self.lock();
        if reading.kbps.is_none() && reading.unleased_bytes >= MAX_BYTES_TO_BIND {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        Ok(reading.paid_at.filter(|&at| at > now + BURST).map(|at| at - BURST))
    }

    fn lock(&self) -> MutexGuard<'_, Reading> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A stream that is read as its meter allows.
pub(super) struct Allowance<S> {
    stream: S,
    meter: Arc<Meter>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl<S> Allowance<S> {
    pub(super) fn new(stream: S, meter: Arc<Meter>) -> Self {
        Self { stream, meter, pause: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Allowance<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let now = Instant::now();
        if let Some(at) = self.meter.resumes_at(now)? {
            ready!(self.pause.insert(Box::pin(sleep_until(at.into()))).as_mut().poll(context));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.meter.charge(now, buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Allowance<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_bound_peer_that_sends_far_over_its_cap_is_not_read_for_a_while() {
        let meter = Arc::new(Meter::default());
        meter.allow(Kbps::new(4000).unwrap());
        let mut stream = Allowance::new(tokio::io::repeat(0), meter.clone());
        stream.read_exact(&mut [0; 4 * MAX_BYTES_TO_BIND]).await.unwrap();
        // An hour's worth.
        meter.charge(Instant::now(), 7_200_000_000);
        assert!(stream.read_u8().now_or_never().is_none());
    }
}
