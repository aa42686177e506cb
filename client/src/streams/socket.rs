//! The session's stream traffic, in the shape of the UDP socket that QUIC expects.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::sync::SetOnce;

use super::Failure;
use crate::pipe::Pipe;

/// What QUIC takes for the address of either end. Nothing is ever sent to it.
pub(super) const DUMMY_ADDRESS: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 1));
const SEND_BATCH: usize = 32;

pub(super) struct SessionSocket {
    pipe: Pipe,
    arrived: Mutex<Vec<Bytes>>,
    /// Whether the last send was turned away.
    full: AtomicBool,
    ended: SetOnce<Failure>,
}

struct Poller {
    socket: Arc<SessionSocket>,
    /// The lock is never contended; it only makes the poller `Sync`.
    waiting: Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>,
}

impl SessionSocket {
    /// `arrived` is what has been taken from the pipe already.
    pub(super) fn new(pipe: Pipe, arrived: Vec<Bytes>) -> Self {
        Self { pipe, arrived: arrived.into(), full: false.into(), ended: SetOnce::new() }
    }

    /// Waits until the session has ended and QUIC has been given its last packet.
    pub(super) async fn ended(&self) -> Failure {
        self.ended.wait().await.clone()
    }
}

impl AsyncUdpSocket for SessionSocket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Poller { socket: self, waiting: Mutex::default() })
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let segment = transmit.segment_size.unwrap_or(transmit.contents.len());
        match self.pipe.try_send(transmit.contents, segment) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.full.store(true, Ordering::Relaxed);
                Err(error)
            }
            // Any other error would stop QUIC's task with its streams still waiting.
            _ => Ok(()),
        }
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        reads: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut arrived = self.arrived.lock().unwrap_or_else(PoisonError::into_inner);
        if arrived.is_empty()
            && let Err(error) = ready!(self.pipe.poll_recv(context, &mut arrived, buffers.len()))
        {
            let _ = self.ended.set(error.into());
            return Poll::Pending;
        }
        let mut count = 0;
        for packet in arrived.drain(..) {
            let room = buffers.get_mut(count).and_then(|buffer| buffer.get_mut(..packet.len()));
            if let (Some(room), Some(read)) = (room, reads.get_mut(count)) {
                room.copy_from_slice(&packet);
                let len = packet.len();
                *read = RecvMeta { addr: DUMMY_ADDRESS, len, stride: len, ecn: None, dst_ip: None };
                count += 1;
            }
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(DUMMY_ADDRESS)
    }

    fn max_transmit_segments(&self) -> usize {
        SEND_BATCH
    }
}

impl UdpPoller for Poller {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Self { socket, waiting } = self.get_mut();
        let waiting = waiting.get_mut().unwrap_or_else(PoisonError::into_inner);
        if socket.full.swap(false, Ordering::Relaxed) {
            let pipe = socket.pipe.clone();
            *waiting = Some(Box::pin(async move { pipe.writable().await }));
        }
        if let Some(writable) = waiting {
            ready!(writable.as_mut().poll(context));
            *waiting = None;
        }
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for SessionSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LaneSocket").finish_non_exhaustive()
    }
}

impl fmt::Debug for Poller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Poller").finish_non_exhaustive()
    }
}
