//! `recvmmsg` and `sendmmsg`, with GRO, GSO and a choice of source address.

mod metadata;
pub(super) mod options;

use std::io;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;

use libc::{iovec, mmsghdr};

use self::metadata::Metadata;
use super::outbox::{Group, MAX_RUNS, Outbox};
use super::{BATCH, IoCounts, Read, SLOT, Socket};

/// Scratch space for the calls' arguments. Its pointers are set afresh before every call and mean
/// nothing between calls.
pub(super) struct Batched {
    headers: Box<[mmsghdr]>,
    pieces: Box<[iovec]>,
    metadata: Box<[Metadata]>,
    /// For each message of a send, its group's position in the outbox.
    groups: Vec<usize>,
}

impl Batched {
    pub(super) fn new() -> Self {
        const { assert!(BATCH <= MAX_RUNS) };
        Self {
            headers: vec![blank_header(); MAX_RUNS].into(),
            pieces: vec![piece(&[]); MAX_RUNS].into(),
            metadata: vec![Metadata::new(); MAX_RUNS].into(),
            groups: Vec::with_capacity(MAX_RUNS),
        }
    }

    pub(super) fn receive(
        &mut self,
        socket: &Socket,
        index: u16,
        buffer: &mut [u8],
        reads: &mut Vec<Read>,
    ) {
        let arguments = self.headers.iter_mut().zip(&mut self.pieces).zip(&mut self.metadata);
        let mut offered = 0;
        for (((header, piece), metadata), slot) in arguments.zip(buffer.chunks_exact_mut(SLOT)) {
            *piece = iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (piece, 1);
            metadata.offer(&mut header.msg_hdr);
            offered += 1;
        }
        // SAFETY: the first `offered` headers point at their own iovec, metadata and slot, with
        // true lengths, and all of those are borrowed mutably until the call returns.
        let count = unsafe {
            libc::recvmmsg(
                socket.udp.as_raw_fd(),
                self.headers.as_mut_ptr(),
                offered,
                0,
                null_mut(),
            )
        };
        let filled =
            self.headers.iter().zip(&self.metadata).take(usize::try_from(count).unwrap_or(0));
        reads.extend(filled.enumerate().map(|(n, (header, metadata))| {
            let len = header.msg_len as usize;
            let (from, segment) = metadata.read(&header.msg_hdr, index);
            Read { from, start: n * SLOT, len, segment: segment.unwrap_or(len) }
        }));
    }

    pub(super) fn send(
        &mut self,
        sockets: &[Socket],
        outbox: &Outbox,
        buffer: &[u8],
        counts: &mut IoCounts,
    ) {
        for (index, socket) in sockets.iter().enumerate() {
            self.prepare(socket, index, outbox, buffer);
            let mut next = 0;
            while next < self.groups.len() {
                // SAFETY: `prepare` pointed these headers at `self` and `buffer`, which have not
                // changed since and are borrowed for all of this function.
                match unsafe { send_messages(socket, &mut self.headers[next..self.groups.len()]) } {
                    Ok(sent) => {
                        let packets = self.groups[next..next + sent]
                            .iter()
                            .map(|&group| outbox.groups()[group].packets);
                        counts.sent_coalesced +=
                            packets.filter(|&packets| packets > 1).map(u64::from).sum::<u64>();
                        next += sent;
                    }
                    // The call stops at the first message that fails, so the rest are untouched.
                    Err(error) => {
                        let group = &outbox.groups()[self.groups[next]];
                        if group.packets > 1 && error.kind() != io::ErrorKind::WouldBlock {
                            counts.gso_fallbacks += 1;
                            counts.send_failed += send_singly(socket, outbox, group, buffer);
                        } else {
                            counts.send_failed += u64::from(group.packets);
                        }
                        next += 1;
                    }
                }
            }
        }
    }

    /// Fills in one header for each group that leaves by this socket.
    fn prepare(&mut self, socket: &Socket, index: usize, outbox: &Outbox, buffer: &[u8]) {
        self.groups.clear();
        let mut free = &mut self.pieces[..];
        let groups = outbox
            .groups()
            .iter()
            .enumerate()
            .filter(|(_, group)| usize::from(group.to.socket) == index);
        for ((position, group), (header, metadata)) in
            groups.zip(self.headers.iter_mut().zip(&mut self.metadata))
        {
            let mut count = 0;
            for bytes in outbox.pieces(group, buffer) {
                free[count] = piece(bytes);
                count += 1;
            }
            let (pieces, rest) = free.split_at_mut(count);
            free = rest;
            (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (pieces.as_mut_ptr(), count as _);
            let segment = (group.packets > 1).then_some(group.segment as u16);
            metadata.address(&mut header.msg_hdr, &group.to, socket.ipv6, segment);
            self.groups.push(position);
        }
    }
}

/// Sends a group without GSO, which a route refuses if its MTU is below the segment size or its
/// device cannot checksum. Returns how many packets failed even so.
#[cold]
fn send_singly(socket: &Socket, outbox: &Outbox, group: &Group, buffer: &[u8]) -> u64 {
    let (mut header, mut metadata) = ([blank_header()], Metadata::new());
    metadata.address(&mut header[0].msg_hdr, &group.to, socket.ipv6, None);
    let failures = outbox.packets(group, buffer).filter(|packet| {
        let mut piece = piece(packet);
        (header[0].msg_hdr.msg_iov, header[0].msg_hdr.msg_iovlen) = (&raw mut piece, 1);
        // SAFETY: the header points at `metadata`, `piece` and `packet`, all alive and unchanged.
        unsafe { send_messages(socket, &mut header) }.is_err()
    });
    failures.count() as u64
}

/// Returns how many messages went, which is at least one.
///
/// # Safety
///
/// Every pointer in `headers`, and in their iovecs, must be valid for reads of its stated length.
unsafe fn send_messages(socket: &Socket, headers: &mut [mmsghdr]) -> io::Result<usize> {
    // SAFETY: the caller vouches for the pointers, and the count is the slice's own.
    match unsafe {
        libc::sendmmsg(socket.udp.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0)
    } {
        sent @ 1.. => Ok(sent as usize),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether the kernel, and any sandbox around the process, allows the two calls.
pub(super) fn can_batch(socket: &Socket) -> bool {
    let fd = socket.udp.as_raw_fd();
    // SAFETY: with a count of zero, neither call reads its array.
    unsafe {
        libc::sendmmsg(fd, null_mut(), 0, 0) == 0
            && libc::recvmmsg(fd, null_mut(), 0, 0, null_mut()) == 0
    }
}

/// An iovec for sending only: the kernel never writes through it.
fn piece(bytes: &[u8]) -> iovec {
    iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

fn blank_header() -> mmsghdr {
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}
