//! Packets that prove nothing about their sender.

use std::time::Duration;

use wavry_protocol::packet::{self, COOKIE_LEN, Cookie, Header};

use super::{Forwarder, PacketSink};
use crate::engine::address_validator::PacketClass;
use crate::engine::handshake_queue::Priority;
use crate::engine::time::MINUTE;
use crate::engine::{DropReason, Effect, Event, MonoTime, Path, Presented, Request};

/// How often a penalised address may present at top priority, for each peer that is held.
const PROMOTION_INTERVAL: Duration = Duration::from_millis(100);

/// Packets over their address's allowance, reported at most once a minute.
#[derive(Default)]
pub(super) struct LimitedSources {
    packets: u64,
    next_report: MonoTime,
}

/// The first three each say whether the packet has earned a COOKIE.
impl Forwarder {
    /// Counts a dropped tagged packet, whose sender may need to bind again.
    pub(super) fn dropped(&mut self, reason: DropReason, from: &Path, len: usize) -> bool {
        use DropReason::{Expired, Revoked, UnboundAddress, UnknownSession};
        self.count(reason);
        matches!(reason, UnknownSession | UnboundAddress | Expired | Revoked)
            && len >= COOKIE_LEN
            && self.admits(from, PacketClass::Other, len)
            && self.shared.validator.admits_stray(self.now, &self.limits)
    }

    #[inline(never)]
    pub(super) fn hello(&mut self, from: &Path, header: &Header, len: usize) -> bool {
        let admitted = self.is_bound(from, header) || self.admits(from, PacketClass::Hello, len);
        if !admitted {
            self.count(DropReason::SourceLimit);
        }
        admitted
    }

    #[inline(never)]
    pub(super) fn presented(
        &mut self,
        from: &Path,
        header: &Header,
        cookie: Cookie,
        datagram: &[u8],
    ) -> bool {
        if self.shared.shard_of(header.session) != self.shard {
            self.count(DropReason::Misdirected);
            return false;
        }
        if !self.shared.validator.verify_cookie(self.now, from, header, &cookie) {
            self.count(DropReason::BadCookie);
            return self.is_bound(from, header)
                || self.admits(from, PacketClass::Other, datagram.len());
        }
        let (priority, datagram) = (self.priority(from, header), datagram.to_vec());
        self.effects.push(Effect::Present(Presented {
            priority,
            from: *from,
            header: *header,
            cookie,
            datagram,
        }));
        false
    }

    #[inline(never)]
    pub(super) fn answer_with_cookie(
        &mut self,
        from: &Path,
        header: &Header,
        datagram: &mut [u8],
        sink: impl PacketSink,
    ) {
        if let Some(answer) = datagram.first_chunk_mut() {
            let cookie = self.shared.validator.cookie(self.now, from, header);
            *answer = packet::cookie(header.role, header.session, cookie, from.peer(false));
            self.counts.cookies += 1;
            sink.send(from, COOKIE_LEN);
        }
    }

    /// A penalised address may be a carrier's NAT, so its peers keep top priority. They get it
    /// only so often, or one session's id would let a flood in ahead of everyone.
    fn priority(&mut self, from: &Path, header: &Header) -> Priority {
        let now = self.now;
        let session = self
            .sessions
            .get_mut(&header.session)
            .filter(|session| now < session.allowance.deadline);
        if !self.shared.penalty_box.is_slowed(now, from, &self.limits) {
            return if session.is_some() { Priority::Held } else { Priority::New };
        }
        let Some(peer) = session.and_then(|session| session.peers[header.role.index()].as_mut())
        else {
            return Priority::Slow;
        };
        let next_promotion = &mut peer.next_promotion
            [usize::from(peer.path.is_some_and(|path| path.is_same_peer(from)))];
        if now < *next_promotion {
            return Priority::Slow;
        }
        *next_promotion = now + PROMOTION_INTERVAL;
        Priority::Held
    }

    fn is_bound(&self, from: &Path, header: &Header) -> bool {
        let path = self.sessions.get(&header.session).and_then(|session| session.path(header.role));
        path.is_some_and(|path| path.is_same_peer(from))
    }

    fn admits(&mut self, from: &Path, class: PacketClass, len: usize) -> bool {
        let validator = &self.shared.validator;
        if validator.admits(self.now, from, class, len, &self.limits) {
            return true;
        }
        self.limited.packets += 1;
        if self.now >= self.limited.next_report {
            let event = Event::SourceLimited {
                source: validator.pseudonym(self.now, from.source()),
                packets: self.limited.packets,
            };
            self.effects.push(Effect::Request(Request::Event(event)));
            self.limited = LimitedSources { packets: 0, next_report: self.now + MINUTE };
        }
        false
    }
}
