//! One system call a packet, through the standard library. It cannot choose a packet's source
//! address, so on a wildcard the routing table does.

use wavry_protocol::packet::MAX_LEN;

use super::outbox::Outbox;
use super::{BATCH, IoCounts, Read, Socket};
use crate::engine::Path;

/// One byte more than a packet, so that a longer datagram is seen to be too long.
const SLOT: usize = MAX_LEN + 1;

pub(super) fn receive(socket: &Socket, index: u16, buffer: &mut [u8], reads: &mut Vec<Read>) {
    for (n, slot) in buffer.chunks_exact_mut(SLOT).take(BATCH).enumerate() {
        let Ok((len, peer)) = socket.udp.recv_from(slot) else {
            return;
        };
        reads.push(Read { from: Path::new(peer, index), start: n * SLOT, len, segment: len });
    }
}

pub(super) fn send(sockets: &[Socket], outbox: &Outbox, buffer: &[u8], counts: &mut IoCounts) {
    for group in outbox.groups() {
        let Some(socket) = sockets.get(usize::from(group.to.socket)) else {
            continue;
        };
        for packet in outbox.packets(group, buffer) {
            counts.send_failed +=
                u64::from(socket.udp.send_to(packet, group.to.peer(socket.ipv6)).is_err());
        }
    }
}
