//! UDP sockets on loopback, read and written many datagrams at a time.

use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::task::{Context, Waker};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::session::MAX_DATAGRAM;
use crate::tunnel::LOOPBACKS;

pub(super) const READS: usize = 32;
/// Room for any datagram. It is no power of two, or every slot would start in one cache set.
const SLOT: usize = 65_536 + 1_600;
/// Asked for, so that a keyframe survives a busy moment. It is a limit, and holds no memory.
const KERNEL_BUFFER: usize = 4 << 20;
/// Longer datagrams gain little by sharing a system call, and might not fit loopback's MTU.
const MAX_SEGMENT: usize = 8192;
/// More than a socket's buffer holds. It ends a discarding that a sender keeps up with.
const MAX_DISCARDED: usize = 1 << 15;

#[derive(Debug)]
pub(in crate::tunnel) struct Socket(UdpSocket);

/// The buffers that all of a session's sockets share. Pages that are never used cost nothing.
pub(in crate::tunnel) struct Batch {
    system: UdpSocketState,
    slots: Box<[u8]>,
    reads: [RecvMeta; READS],
    filled: usize,
    joined: Vec<u8>,
}

impl Socket {
    /// Returns the port too.
    pub(in crate::tunnel) fn bind(address: SocketAddr) -> io::Result<(Self, u16)> {
        let udp = UdpSocket::from_std(open(address)?.into())?;
        let port = udp.local_addr()?.port();
        Ok((Self(udp), port))
    }

    /// Opens one that hears only from `target`.
    pub(super) fn connect(target: SocketAddr) -> io::Result<Self> {
        let (mut socket, port) = Self::bind((target.ip(), 0).into())?;
        // Given the target's own port, it would talk to itself and keep the program out.
        if port == target.port() {
            socket = Self::bind((target.ip(), 0).into())?.0;
        }
        SockRef::from(&socket.0).connect(&target.into())?;
        Ok(socket)
    }

    /// Wakes `waker` once, as soon as there may be something to read.
    pub(super) fn watch(&self, waker: &Waker) {
        if self.0.poll_recv_ready(&mut Context::from_waker(waker)).is_ready() {
            waker.wake_by_ref();
        }
    }

    /// Reads what is there into `batch`, without waiting.
    pub(super) fn read(&self, batch: &mut Batch) -> io::Result<()> {
        let Batch { system, slots, reads, filled, .. } = batch;
        let mut slots = slots.chunks_mut(SLOT);
        let mut slots: [_; READS] =
            std::array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
        *filled = 0;
        *filled = self
            .0
            .try_io(Interest::READABLE, || system.recv((&self.0).into(), &mut slots, reads))?;
        Ok(())
    }

    /// Sends without waiting. It fails only if an earlier datagram found nothing listening; any
    /// other trouble loses a datagram, as a network would.
    pub(super) fn write(
        &self,
        to: SocketAddr,
        mut datagrams: &[&[u8]],
        batch: &mut Batch,
    ) -> io::Result<()> {
        let Batch { system, joined, .. } = batch;
        let send = |contents: &[u8], segment_size| {
            let transmit =
                Transmit { destination: to, ecn: None, contents, segment_size, src_ip: None };
            match system.try_send((&self.0).into(), &transmit) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => Err(error),
                sent => Ok(sent.is_ok()),
            }
        };
        while let Some(first) = datagrams.first() {
            let run;
            (run, datagrams) = datagrams.split_at(joinable(datagrams, system.max_gso_segments()));
            if run.len() > 1 {
                joined.clear();
                run.iter().for_each(|datagram| joined.extend_from_slice(datagram));
                if send(joined, Some(first.len()))? {
                    continue;
                }
            }
            run.iter().try_for_each(|datagram| send(datagram, None).map(drop))?;
        }
        Ok(())
    }

    /// Whether a datagram has found nothing listening since this was last asked.
    pub(super) fn was_refused(&self) -> bool {
        matches!(self.0.take_error(), Ok(Some(_)))
    }

    pub(in crate::tunnel) fn discard(&self) {
        let socket = SockRef::from(&self.0);
        (0..MAX_DISCARDED).find(|_| socket.recv(&mut [MaybeUninit::uninit()]).is_err());
    }
}

impl Batch {
    pub(super) fn new() -> io::Result<Self> {
        // Learning what the system can do forbids fragmentation on the socket that it is tried
        // on, and the longest datagrams need that even on loopback. So it is tried on a spare.
        let system = UdpSocketState::new((&open((LOOPBACKS[0], 0).into())?).into())?;
        let (slots, reads) = (vec![0; READS * SLOT].into(), [RecvMeta::default(); READS]);
        Ok(Self { system, slots, reads, filled: 0, joined: Vec::new() })
    }

    /// What the last read brought, less any datagram that only IPv6 could carry.
    pub(super) fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        let reads = self.reads.iter().zip(self.slots.chunks(SLOT)).take(self.filled);
        reads
            .filter(|(read, _)| read.len <= MAX_DATAGRAM)
            .map(|(read, slot)| (read.addr, &slot[..read.len]))
    }
}

fn open(address: SocketAddr) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    let _ = socket.set_recv_buffer_size(KERNEL_BUFFER);
    let _ = socket.set_send_buffer_size(KERNEL_BUFFER);
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// How many of `datagrams`, from the first, can leave in one system call.
fn joinable(datagrams: &[&[u8]], max_segments: usize) -> usize {
    match datagrams.first().map_or(0, |first| first.len()) {
        len @ 1..=MAX_SEGMENT => {
            let most = max_segments.min(MAX_DATAGRAM / len).max(1);
            datagrams.iter().take(most).take_while(|datagram| datagram.len() == len).count()
        }
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_datagrams_that_the_system_can_part_again_are_joined() {
        let joined = |lens: &[usize], max_segments| {
            let datagrams: Vec<_> = lens.iter().map(|&len| &[0; 9000][..len]).collect();
            joinable(&datagrams, max_segments)
        };
        assert_eq!((joined(&[5, 5, 6, 5], 64), joined(&[5, 5, 5], 1)), (2, 1));
        assert_eq!((joined(&[0, 0], 64), joined(&[9000, 9000], 64)), (1, 1));
        assert_eq!(joined(&[1472; 64], 64), 44);
    }
}
