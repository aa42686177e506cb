//! Receiving a batch with `recvmmsg`.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use super::socket::ip_from_raw;
use super::{BATCH, Socket};

/// One datagram or, with GRO, several from one source.
pub(crate) struct Read<'a> {
    pub(crate) from: SocketAddrV4,
    /// The address that it was sent to, if the socket asks for that.
    pub(crate) to: Option<Ipv4Addr>,
    /// The length of every datagram but the last, which may be shorter. Never zero.
    pub(crate) segment: usize,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Read<'a> {
    pub(crate) fn datagrams(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.bytes.chunks(self.segment)
    }
}

/// Room for `IP_PKTINFO` and `UDP_GRO`, aligned for their headers.
type Control = [u64; 8];

#[derive(Clone, Copy)]
struct Slot {
    name: libc::sockaddr_in,
    data: libc::iovec,
    control: Control,
}

/// The buffers for one batch. `headers` points into `slots` and they into `buffer`, so none of
/// the three is ever resized, and only the kernel writes to `slots` and `buffer`.
pub(crate) struct Inbox {
    headers: Vec<libc::mmsghdr>,
    slots: Vec<Slot>,
    buffer: Vec<u8>,
    stride: usize,
    filled: usize,
}

impl Inbox {
    /// For a socket without GRO.
    pub(crate) fn for_datagrams() -> Self {
        Self::new(1600)
    }

    /// For a socket with GRO.
    pub(crate) fn for_coalesced() -> Self {
        // At a stride of exactly 64 KiB, every read would begin in the same cache set.
        Self::new((64 << 10) + 1216)
    }

    fn new(stride: usize) -> Self {
        // SAFETY: both hold only integers and raw pointers, for which zero is valid.
        let (header, slot): (libc::mmsghdr, Slot) = unsafe { mem::zeroed() };
        let (mut headers, mut slots) = (vec![header; BATCH], vec![slot; BATCH]);
        let mut buffer = vec![0; stride * BATCH];
        for (index, header) in headers.iter_mut().enumerate() {
            // SAFETY: `index` is under `BATCH`, so both offsets are within their vectors.
            unsafe {
                let slot = slots.as_mut_ptr().add(index);
                let iov_base = buffer.as_mut_ptr().add(index * stride).cast();
                (*slot).data = libc::iovec { iov_base, iov_len: stride };
                header.msg_hdr.msg_name = (&raw mut (*slot).name).cast();
                header.msg_hdr.msg_iov = &raw mut (*slot).data;
                header.msg_hdr.msg_control = (&raw mut (*slot).control).cast();
            }
            header.msg_hdr.msg_iovlen = 1;
            rearm(header);
        }
        Self { headers, slots, buffer, stride, filled: 0 }
    }

    /// Takes what is queued, which may be nothing.
    pub(crate) fn take(&mut self, socket: &Socket) -> io::Result<impl Iterator<Item = Read<'_>>> {
        self.receive(socket, libc::MSG_DONTWAIT)
    }

    /// Sleeps until something is queued, then takes it.
    pub(crate) fn wait(&mut self, socket: &Socket) -> io::Result<impl Iterator<Item = Read<'_>>> {
        self.receive(socket, libc::MSG_WAITFORONE)
    }

    fn receive(
        &mut self,
        socket: &Socket,
        flags: libc::c_int,
    ) -> io::Result<impl Iterator<Item = Read<'_>>> {
        self.headers[..mem::take(&mut self.filled)].iter_mut().for_each(rearm);
        let (fd, headers) = (socket.udp().as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: there are `BATCH` headers, each pointing at memory of the length that it states,
        // which `self` owns and nothing else borrows.
        let count = unsafe { libc::recvmmsg(fd, headers, BATCH as _, flags as _, ptr::null_mut()) };
        self.filled = usize::try_from(count).or_else(|_| match io::Error::last_os_error() {
            error if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR)) => Ok(0),
            error => Err(error),
        })?;
        Ok((0..self.filled).map(|index| self.read(index)))
    }

    fn read(&self, index: usize) -> Read<'_> {
        let (header, name) = (&self.headers[index], &self.slots[index].name);
        let bytes = &self.buffer[index * self.stride..][..header.msg_len as usize];
        let from = SocketAddrV4::new(ip_from_raw(name.sin_addr), u16::from_be(name.sin_port));
        let mut read = Read { from, to: None, segment: bytes.len().max(1), bytes };
        // SAFETY: the kernel wrote well-formed control messages and set their total length, which
        // the macros keep within. Each payload has the type that its level and name give, and
        // `Control` has room for both, so neither is cut short.
        unsafe {
            let mut control = libc::CMSG_FIRSTHDR(&header.msg_hdr);
            while !control.is_null() {
                let data = libc::CMSG_DATA(control);
                match ((*control).cmsg_level, (*control).cmsg_type) {
                    (libc::SOL_UDP, libc::UDP_GRO) => {
                        read.segment = data.cast::<libc::c_int>().read_unaligned().max(1) as usize;
                    }
                    (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                        let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                        read.to = Some(ip_from_raw(info.ipi_addr));
                    }
                    _ => {}
                }
                control = libc::CMSG_NXTHDR(&header.msg_hdr, control);
            }
        }
        read
    }
}

/// Restores the lengths that the kernel overwrites.
fn rearm(header: &mut libc::mmsghdr) {
    header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in>() as _;
    header.msg_hdr.msg_controllen = size_of::<Control>() as _;
}
