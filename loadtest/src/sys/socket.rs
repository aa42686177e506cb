//! A UDP socket, set up in the same way for the load and for the bare forwarders.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Context, Result};
use libc::c_int;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;

/// The size asked for each socket's buffers, as Wavry's relay asks.
pub(crate) const SOCKET_BUFFER: usize = 4 << 20;

pub(crate) struct Socket {
    udp: UdpSocket,
    port: u16,
}

impl Socket {
    /// A socket on a free port of 127.0.0.1.
    pub(crate) fn on_localhost() -> Result<Self> {
        Self::on(Ipv4Addr::LOCALHOST)
    }

    /// A socket on one free port of every address, which learns where each read arrived.
    pub(crate) fn on_all_addresses(loopback_only: bool) -> Result<Self> {
        let socket = Self::on(Ipv4Addr::UNSPECIFIED)?;
        // Only the wildcard covers 127.0.0.0/8, and only this keeps it off other interfaces.
        if loopback_only {
            SockRef::from(&socket.udp)
                .bind_device(Some(b"lo"))
                .context("cannot tie a socket to loopback (before Linux 5.7 that needs root)")?;
        }
        socket.set(libc::IPPROTO_IP, libc::IP_PKTINFO, 1).context("cannot set IP_PKTINFO")?;
        Ok(socket)
    }

    pub(crate) fn on(ip: Ipv4Addr) -> Result<Self> {
        let udp = UdpSocket::bind((ip, 0)).context("cannot open a UDP socket")?;
        SockRef::from(&udp).set_recv_buffer_size(SOCKET_BUFFER).context("cannot set SO_RCVBUF")?;
        SockRef::from(&udp).set_send_buffer_size(SOCKET_BUFFER).context("cannot set SO_SNDBUF")?;
        let socket = Self { port: udp.local_addr()?.port(), udp };
        // A packet that may never be fragmented needs no IP id, which costs a hash and an atomic.
        socket
            .set(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)
            .context("cannot set IP_MTU_DISCOVER")?;
        Ok(socket)
    }

    /// Lets one read hold several datagrams.
    pub(crate) fn enable_gro(&self) -> Result<()> {
        self.set(libc::SOL_UDP, libc::UDP_GRO, 1).context("this kernel has no UDP GRO")
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    pub(crate) fn udp(&self) -> &UdpSocket {
        &self.udp
    }

    /// How much of [`SOCKET_BUFFER`] the kernel granted for receiving.
    pub(crate) fn granted_buffer(&self) -> io::Result<usize> {
        // Linux reports double, the other half being for its own bookkeeping.
        Ok(SockRef::from(&self.udp).recv_buffer_size()? / 2)
    }

    /// Sleeps until there is something to read, a signal comes or `limit` passes.
    pub(crate) fn wait(&self, limit: Duration) -> io::Result<()> {
        let limit = Timespec::try_from(limit).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(&self.udp, PollFlags::IN)], Some(&limit)) {
            Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn set(&self, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
        let (pointer, len) = ((&raw const value).cast(), size_of::<c_int>() as libc::socklen_t);
        // SAFETY: `pointer` and `len` describe `value`, which outlives the call.
        match unsafe { libc::setsockopt(self.udp.as_raw_fd(), level, name, pointer, len) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

pub(super) fn to_raw(address: SocketAddrV4) -> libc::sockaddr_in {
    libc::sockaddr_in {
        sin_family: libc::AF_INET as libc::sa_family_t,
        sin_port: address.port().to_be(),
        sin_addr: libc::in_addr { s_addr: address.ip().to_bits().to_be() },
        sin_zero: [0; 8],
    }
}

pub(super) fn ip_from_raw(raw: libc::in_addr) -> Ipv4Addr {
    Ipv4Addr::from_bits(u32::from_be(raw.s_addr))
}
