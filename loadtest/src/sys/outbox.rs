//! Sending a batch with `sendmmsg`.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::{io, mem};

use super::socket::to_raw;
use super::{BATCH, Socket};

/// Bytes to send: a message, or more of the one before.
pub(crate) struct Part<'a> {
    pub(crate) to: SocketAddrV4,
    /// The source address, if not the socket's own.
    pub(crate) from: Option<Ipv4Addr>,
    /// A message longer than this is cut into datagrams of this length, by GSO.
    pub(crate) segment: usize,
    pub(crate) bytes: &'a [u8],
    /// Whether it continues the message before, whose addresses and segment then apply.
    pub(crate) continues: bool,
}

/// One control message, padded as `CMSG_SPACE` pads it.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control<T> {
    align: [usize; 0],
    header: libc::cmsghdr,
    value: T,
}

impl<T> Control<T> {
    fn set(&mut self, level: libc::c_int, name: libc::c_int, value: T) {
        self.header.cmsg_len = (mem::offset_of!(Self, value) + size_of::<T>()) as _;
        self.header.cmsg_level = level;
        self.header.cmsg_type = name;
        self.value = value;
    }
}

/// What a header points at. The control messages are adjacent, so it can take either or both.
#[repr(C)]
#[derive(Clone, Copy)]
struct Slot {
    source: Control<libc::in_pktinfo>,
    segment: Control<u16>,
    name: libc::sockaddr_in,
    has_source: bool,
    first_part: usize,
    parts: usize,
    len: usize,
}

/// Scratch space for one batch. Its pointers mean nothing between calls.
pub(crate) struct Outbox {
    headers: [libc::mmsghdr; BATCH],
    slots: [Slot; BATCH],
    parts: [libc::iovec; BATCH],
}

impl Outbox {
    pub(crate) fn new() -> Self {
        // SAFETY: it holds only integers, booleans and raw pointers, for which zero is valid.
        unsafe { mem::zeroed() }
    }

    /// Sends `parts`.
    ///
    /// # Panics
    ///
    /// If there are more than [`BATCH`].
    pub(crate) fn send<'a>(
        &mut self,
        socket: &Socket,
        parts: impl IntoIterator<Item = Part<'a>>,
    ) -> io::Result<()> {
        let mut count = 0;
        for (index, part) in parts.into_iter().enumerate() {
            if !part.continues || count == 0 {
                self.slots[count].begin(&part, index);
                count += 1;
            }
            let iov_base = part.bytes.as_ptr().cast_mut().cast();
            self.parts[index] = libc::iovec { iov_base, iov_len: part.bytes.len() };
            self.slots[count - 1].parts += 1;
            self.slots[count - 1].len += part.bytes.len();
        }
        for (header, slot) in self.headers.iter_mut().zip(&self.slots[..count]) {
            slot.describe(&mut header.msg_hdr, &self.parts);
        }
        let mut sent = 0;
        while sent < count {
            let (fd, rest) = (socket.udp().as_raw_fd(), &mut self.headers[sent..count]);
            // SAFETY: these headers were just pointed at `self`, which has not moved, and at bytes
            // borrowed for the whole of this call. The kernel writes only to the headers.
            let result = unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), rest.len() as _, 0) };
            sent += usize::try_from(result).or_else(|_| match io::Error::last_os_error() {
                error if error.kind() == io::ErrorKind::Interrupted => Ok(0),
                error => Err(error),
            })?;
        }
        Ok(())
    }
}

impl Slot {
    fn begin(&mut self, part: &Part<'_>, first_part: usize) {
        if let Some(ip) = part.from {
            let address = to_raw(SocketAddrV4::new(ip, 0)).sin_addr;
            let info =
                libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
            self.source.set(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
        }
        let segment = u16::try_from(part.segment).unwrap_or(u16::MAX);
        self.segment.set(libc::SOL_UDP, libc::UDP_SEGMENT, segment);
        self.name = to_raw(part.to);
        self.has_source = part.from.is_some();
        (self.first_part, self.parts, self.len) = (first_part, 0, 0);
    }

    fn describe(&self, header: &mut libc::msghdr, parts: &[libc::iovec]) {
        let between = mem::offset_of!(Self, segment);
        let start = if self.has_source { 0 } else { between };
        let is_cut = self.len > usize::from(self.segment.value);
        let end = if is_cut { between + size_of::<Control<u16>>() } else { between };
        header.msg_control = (&raw const *self).wrapping_byte_add(start).cast_mut().cast();
        header.msg_controllen = (end - start) as _;
        header.msg_name = (&raw const self.name).cast_mut().cast();
        header.msg_namelen = size_of::<libc::sockaddr_in>() as _;
        header.msg_iov = parts[self.first_part..].as_ptr().cast_mut();
        header.msg_iovlen = self.parts as _;
    }
}
