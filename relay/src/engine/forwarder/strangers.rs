//! Packets that prove nothing about their sender.

use std::time::Duration;

use wavry_protocol::packet::{self, COOKIE_LEN, Cookie, Header};

use super::{Forwarder, Outlet};
use crate::engine::door::Knock;
use crate::engine::lanes::Lane;
use crate::engine::moment::MINUTE;
use crate::engine::{DropReason, Effect, Moment, Note, Order, Path, Presented};

/// How often an offending address may present in the first lane, for each peer that is held.
const FAVOUR_INTERVAL: Duration = Duration::from_millis(100);

/// Packets over their address's allowance, reported at most once a minute.
#[derive(Default)]
pub(super) struct LimitedSources {
    packets: u64,
    next_report: Moment,
}

/// The first three each say whether the packet has earned a COOKIE.
impl Forwarder {
    /// Counts a dropped tagged packet, whose sender may need to bind again.
    pub(super) fn dropped(&mut self, reason: DropReason, from: &Path, len: usize) -> bool {
        use DropReason::{Expired, Revoked, UnboundAddress, UnknownSession};
        self.count(reason);
        matches!(reason, UnknownSession | UnboundAddress | Expired | Revoked)
            && len >= COOKIE_LEN
            && self.admits(from, Knock::Other, len)
            && self.shared.door.admits_stray(self.now, &self.limits)
    }

    #[inline(never)]
    pub(super) fn hello(&mut self, from: &Path, header: &Header, len: usize) -> bool {
        let admitted = self.is_bound(from, header) || self.admits(from, Knock::Hello, len);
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
        if !self.shared.door.honours(self.now, from, header, &cookie) {
            self.count(DropReason::BadCookie);
            return self.is_bound(from, header) || self.admits(from, Knock::Other, datagram.len());
        }
        let (lane, datagram) = (self.lane(from, header), datagram.to_vec());
        self.effects.push(Effect::Present(Presented {
            lane,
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
        outlet: impl Outlet,
    ) {
        if let Some(answer) = datagram.first_chunk_mut() {
            let cookie = self.shared.door.cookie(self.now, from, header);
            *answer = packet::cookie(header.role, header.session, cookie, from.peer(false));
            self.counts.cookies += 1;
            outlet.send(from, COOKIE_LEN);
        }
    }

    /// An offending address may be a carrier's NAT, so its peers keep the first lane. They get it
    /// only so often, or one session's id would let a flood in ahead of everyone.
    fn lane(&mut self, from: &Path, header: &Header) -> Lane {
        let now = self.now;
        let session = self
            .sessions
            .get_mut(&header.session)
            .filter(|session| now < session.allowance.deadline);
        if !self.shared.offenders.is_slowed(now, from, &self.limits) {
            return if session.is_some() { Lane::Held } else { Lane::New };
        }
        let Some(peer) = session.and_then(|session| session.peers[header.role.index()].as_mut())
        else {
            return Lane::Slow;
        };
        let next_favour = &mut peer.next_favour
            [usize::from(peer.path.is_some_and(|path| path.is_same_peer(from)))];
        if now < *next_favour {
            return Lane::Slow;
        }
        *next_favour = now + FAVOUR_INTERVAL;
        Lane::Held
    }

    fn is_bound(&self, from: &Path, header: &Header) -> bool {
        let path = self.sessions.get(&header.session).and_then(|session| session.path(header.role));
        path.is_some_and(|path| path.is_same_peer(from))
    }

    fn admits(&mut self, from: &Path, knock: Knock, len: usize) -> bool {
        let door = &self.shared.door;
        if door.admits(self.now, from, knock, len, &self.limits) {
            return true;
        }
        self.limited.packets += 1;
        if self.now >= self.limited.next_report {
            let note = Note::SourceLimited {
                source: door.pseudonym(self.now, from.source()),
                packets: self.limited.packets,
            };
            self.effects.push(Effect::Order(Order::Note(note)));
            self.limited = LimitedSources { packets: 0, next_report: self.now + MINUTE };
        }
        false
    }
}
