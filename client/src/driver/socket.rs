//! A session's UDP socket, with GRO and GSO where the system has them.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use quinn_udp::{RecvMeta, UdpSocketState};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use wavry_link::network::source_for;

use crate::session::{Transmit, is_connection};

const READS: usize = 16;
/// Room for the largest coalesced read.
const SLOT: usize = 65_536;
/// Asked for, so that a keyframe survives a busy moment. The system may grant less.
const KERNEL_BUFFER: usize = 4 << 20;

/// A global address that is never assigned. Nothing is sent to it.
const ANYWHERE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

pub(super) struct Socket {
    udp: UdpSocket,
    state: UdpSocketState,
    ipv6: bool,
}

pub(super) struct ReceiveBuffer {
    bytes: Box<[u8]>,
    reads: [RecvMeta; READS],
    filled: usize,
}

impl Socket {
    /// Opens one that reaches IPv4 and, if the machine has it, IPv6.
    pub(super) fn open() -> io::Result<Self> {
        Self::bind((Ipv6Addr::UNSPECIFIED, 0).into())
            .or_else(|_| Self::bind((Ipv4Addr::UNSPECIFIED, 0).into()))
    }

    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        let _ = socket.set_recv_buffer_size(KERNEL_BUFFER);
        let _ = socket.set_send_buffer_size(KERNEL_BUFFER);
        socket.bind(&address.into())?;
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { udp: UdpSocket::from_std(socket.into())?, state, ipv6: address.is_ipv6() })
    }

    pub(super) fn port(&self) -> u16 {
        self.udp.local_addr().map_or(0, |address| address.port())
    }

    pub(super) async fn writable(&self) -> io::Result<()> {
        self.udp.writable().await
    }

    /// Its addresses on the routes to `relay` and to the IPv6 internet. Other interfaces are left
    /// out, since one may be a VPN that runs inside this very session.
    pub(super) fn local_addresses(&self, relay: &[SocketAddr]) -> Vec<SocketAddr> {
        let port = self.port();
        let is_global = |ip: &IpAddr| matches!(ip, IpAddr::V6(ip) if ip.segments()[0] >> 13 == 1);
        let mut found: Vec<_> = relay.iter().filter_map(|&to| source_for(to)).collect();
        found.extend(source_for((ANYWHERE_V6, 9).into()).filter(is_global));
        found.sort_unstable();
        found.dedup();
        found.into_iter().map(|ip| (ip, port).into()).collect()
    }

    /// Returns false if the socket is full. Any other failure is a lost packet, as on the wire.
    pub(super) fn try_send(&self, transmit: &Transmit<'_>) -> bool {
        let Some(hops) = transmit.hops else {
            return self.send(transmit);
        };
        let (socket, ipv4) = (SockRef::from(&self.udp), transmit.to.is_ipv4());
        let set =
            |hops| if ipv4 { socket.set_ttl_v4(hops) } else { socket.set_unicast_hops_v6(hops) };
        let usual = if ipv4 { socket.ttl_v4() } else { socket.unicast_hops_v6() };
        match usual.and_then(|usual| set(hops.into()).map(|()| usual)) {
            Ok(usual) => (self.send(transmit), set(usual)).0,
            Err(_) => true,
        }
    }

    fn send(&self, transmit: &Transmit<'_>) -> bool {
        let destination = match transmit.to {
            SocketAddr::V4(to) if self.ipv6 => (to.ip().to_ipv6_mapped(), to.port()).into(),
            to => to,
        };
        let send = |contents, segment_size| {
            let transmit = quinn_udp::Transmit {
                destination,
                ecn: None,
                contents,
                segment_size,
                src_ip: None,
            };
            self.udp
                .try_io(Interest::WRITABLE, || self.state.try_send((&self.udp).into(), &transmit))
        };
        let packets = transmit.bytes.len().div_ceil(transmit.segment);
        if (2..=self.state.max_gso_segments()).contains(&packets) {
            match send(transmit.bytes, Some(transmit.segment)) {
                Ok(()) => return true,
                Err(error) if is_full(&error) => return false,
                Err(_) => {}
            }
        }
        // If it fills half-way, the first half is sent again later, and the relay drops it.
        transmit.packets().all(|packet| !send(packet, None).is_err_and(|error| is_full(&error)))
    }

    /// Waits for datagrams. An error, such as one that ICMP reports, leaves the buffer empty.
    pub(super) async fn receive(&self, buffer: &mut ReceiveBuffer) {
        let ReceiveBuffer { bytes, reads, filled } = buffer;
        let mut slots: Vec<_> = bytes.chunks_mut(SLOT).map(IoSliceMut::new).collect();
        let read = || self.state.recv((&self.udp).into(), &mut slots, reads);
        *filled = self.udp.async_io(Interest::READABLE, read).await.unwrap_or(0);
    }
}

fn is_full(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

impl ReceiveBuffer {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; READS * SLOT].into(), reads: [RecvMeta::default(); READS], filled: 0 }
    }

    /// The datagrams of the last read, once.
    pub(super) fn take(&mut self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        let reads =
            self.reads.iter().zip(self.bytes.chunks(SLOT)).take(std::mem::take(&mut self.filled));
        // The address that stands for a connection is not one that UDP may claim.
        reads.filter(|(read, _)| !is_connection(read.addr)).flat_map(|(read, slot)| {
            slot[..read.len].chunks(read.stride.max(1)).map(|datagram| (read.addr, datagram))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_datagram_passes_for_one_that_came_through_a_connection() {
        let sources = ["255.255.255.255:1", "[::ffff:255.255.255.255]:1", "192.0.2.1:1"];
        let mut buffer = ReceiveBuffer::new();
        for (read, source) in buffer.reads.iter_mut().zip(sources) {
            (read.addr, read.len, read.stride) = (source.parse().unwrap(), 100, 100);
        }
        buffer.filled = sources.len();
        assert!(buffer.take().map(|(from, _)| from.to_string()).eq(["192.0.2.1:1"]));
    }
}
