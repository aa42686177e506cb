//! One session's forwarding state: plain data of a fixed size, unless its window is wide.

use wavry_protocol::packet::{BODY_OFFSET, CloseCode, Header, Kind};
use wavry_protocol::{ReplayWindow, Role, SessionId, TagKey};

use crate::engine::budget::Budget;
use crate::engine::messages::Allowance;
use crate::engine::{ConnectionId, Effect, MonoTime, Path, Request};

pub(super) struct Session {
    pub(super) id: SessionId,
    pub(super) allowance: Allowance,
    pub(super) budget: Budget,
    pub(super) peers: [Option<Peer>; 2],
    /// Forwarded since the registry was last told.
    pub(super) bytes: u64,
    /// Whether passing the soft cap has been noted.
    pub(super) warned: bool,
    /// Whether it was a revocation that brought the deadline forward.
    pub(super) revoked: bool,
    /// When to give up on a second peer that has not come.
    pub(super) second_peer_deadline: MonoTime,
    pub(super) next_drain_notice: MonoTime,
    /// The one entry in the timer heap that is not stale.
    pub(super) timer: MonoTime,
}

pub(super) struct Peer {
    /// `None` while unbound.
    pub(super) path: Option<Path>,
    /// The connection that it last moved from, in which its data may still be on the way.
    pub(super) left: Option<ConnectionId>,
    pub(super) key: TagKey,
    pub(super) heard: MonoTime,
    pub(super) window: ReplayWindow,
    /// The number of the last packet that the relay made for this peer.
    counter: u64,
    pub(super) attempt: u64,
    /// When a penalised address may next have top priority for this peer: any address, and
    /// the bound one.
    pub(super) next_promotion: [MonoTime; 2],
}

impl Session {
    pub(super) fn new(id: SessionId, allowance: Allowance, now: MonoTime) -> Self {
        Self {
            id,
            allowance,
            budget: Budget::new(now),
            peers: [None, None],
            bytes: 0,
            warned: false,
            revoked: false,
            second_peer_deadline: MonoTime::NEVER,
            next_drain_notice: now,
            timer: MonoTime::NEVER,
        }
    }

    #[inline]
    pub(super) fn path(&self, role: Role) -> Option<&Path> {
        self.peers[role.index()].as_ref()?.path.as_ref()
    }

    pub(super) fn is_empty(&self) -> bool {
        Role::BOTH.iter().all(|&role| self.path(role).is_none())
    }

    /// Sends a packet of the relay's own to `role`, if it is bound.
    pub(super) fn tell(&mut self, role: Role, kind: Kind, body: &[u8], effects: &mut Vec<Effect>) {
        if let Some(peer) = &mut self.peers[role.index()]
            && let Some(path) = peer.path
        {
            let mut datagram = [&[0; BODY_OFFSET], body].concat();
            peer.seal(&Header::to_peer(kind, role, self.id), &mut datagram);
            effects.push(Effect::Send(path, datagram));
        }
    }

    /// Tells `role` why, and unbinds it.
    pub(super) fn close(&mut self, role: Role, why: CloseCode, effects: &mut Vec<Effect>) {
        self.tell(role, Kind::Close, &(why as u16).to_be_bytes(), effects);
        self.unbind(role, why, effects);
    }

    /// Forgets the peer's address and nothing else.
    #[cold]
    pub(super) fn unbind(&mut self, role: Role, why: CloseCode, effects: &mut Vec<Effect>) {
        if let Some(peer) = &mut self.peers[role.index()]
            && let Some(path) = peer.path.take()
        {
            peer.left = None;
            effects.extend(path.connection().map(Effect::Left));
            let (attempt, bytes) = (peer.attempt, std::mem::take(&mut self.bytes));
            effects.push(Effect::Request(Request::Unbound {
                session: self.id,
                role,
                attempt,
                why,
                bytes,
            }));
        }
    }
}

impl Peer {
    pub(super) fn new(key: TagKey) -> Self {
        Self {
            path: None,
            left: None,
            key,
            heard: MonoTime::START,
            window: ReplayWindow::default(),
            counter: 0,
            attempt: 0,
            next_promotion: [MonoTime::START; 2],
        }
    }

    #[inline]
    pub(super) fn is_at(&self, from: &Path) -> bool {
        self.path.as_ref().is_some_and(|path| path.is_same_peer(from))
    }

    #[cold]
    pub(super) fn has_left(&self, from: &Path) -> bool {
        self.left.is_some() && self.left == from.connection()
    }

    /// Numbers and tags a packet from the relay, whose body is in place.
    pub(super) fn seal(&mut self, header: &Header, datagram: &mut [u8]) {
        self.counter += 1;
        self.key.seal(header, self.counter, datagram);
    }
}
