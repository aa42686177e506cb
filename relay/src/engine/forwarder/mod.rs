//! The half of a shard that sees every packet.

mod lifecycle;
mod session;
mod unauthenticated;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use wavry_protocol::packet::{CloseCode, Content, HEADER_LEN, Header, Kind, Packet};
use wavry_protocol::{SessionId, WindowSize};

use self::session::Session;
use self::unauthenticated::LimitedSources;
use super::budget::RelayCredit;
use super::{Counts, DropReason, Effect, Event, Limits, MonoTime, Path, Request, Shared};

/// Where the datagram in hand can be sent: the sockets' outbox, or a test's list.
pub(crate) trait PacketSink {
    /// Sends its first `len` bytes. An answer is written over its request, so none can be longer
    /// than what was received.
    fn send(self, to: &Path, len: usize);
}

pub(crate) struct Forwarder {
    shard: u32,
    shared: Arc<Shared>,
    limits: Limits,
    sessions: foldhash::HashMap<SessionId, Box<Session>>,
    /// When to look at each session next. Packets never touch it: a timer that fires early is
    /// simply set again.
    timers: BinaryHeap<Reverse<(MonoTime, SessionId)>>,
    draining_until: Option<MonoTime>,
    now: MonoTime,
    credit: RelayCredit,
    tokens_at_start: i64,
    limited: LimitedSources,
    pub(crate) counts: Counts,
    pub(crate) effects: Vec<Effect>,
}

impl Forwarder {
    pub(crate) fn new(shard: u32, shared: Arc<Shared>, limits: Limits) -> Self {
        Self {
            shard,
            shared,
            limits,
            sessions: Default::default(),
            timers: BinaryHeap::new(),
            draining_until: None,
            now: MonoTime::START,
            credit: RelayCredit::default(),
            tokens_at_start: 0,
            limited: LimitedSources::default(),
            counts: Counts::default(),
            effects: Vec::new(),
        }
    }

    /// Sets the time for the packets that follow, and draws on the relay's cap.
    pub(crate) fn begin_batch(&mut self, now: MonoTime) {
        self.now = now;
        self.credit = self.shared.credit(now, &self.limits);
        self.tokens_at_start = self.credit.tokens;
    }

    pub(crate) fn end_batch(&mut self) {
        let spent = self.tokens_at_start.abs_diff(self.credit.tokens);
        if spent > 0 {
            self.shared.spend(self.now, spent, &self.limits);
        }
    }

    /// The memory that [`Self::handle`] is likely to read for a datagram that begins like this.
    #[inline]
    pub(crate) fn state_for(&self, datagram: &[u8]) -> Option<&impl Sized> {
        let &id = datagram.first_chunk::<HEADER_LEN>()?.last_chunk()?;
        self.sessions.get(&SessionId::from_bytes(id)).map(Box::as_ref)
    }

    /// Decides what becomes of one datagram.
    #[inline]
    pub(crate) fn handle(&mut self, from: &Path, datagram: &mut [u8], sink: impl PacketSink) {
        let Ok(Packet { header: header @ Header { from_relay: false, .. }, content }) =
            Packet::parse(datagram)
        else {
            return self.count(DropReason::Malformed);
        };
        let len = datagram.len();
        let earns_cookie = match content {
            Content::Tagged { seq, .. } => match self.tagged(from, &header, seq, datagram) {
                Ok(Some(to)) => return sink.send(to, len),
                Ok(None) => false,
                Err(reason) => self.dropped(reason, from, len),
            },
            Content::Hello => self.hello(from, &header, len),
            Content::Present { cookie } => self.presented(from, &header, cookie, datagram),
            _ => return self.count(DropReason::Malformed),
        };
        if earns_cookie {
            self.answer_with_cookie(from, &header, datagram, sink);
        }
    }

    /// Find, authenticate, window, bucket. Returns where to send the packet.
    #[inline(always)]
    fn tagged<'a>(
        &'a mut self,
        from: &'a Path,
        header: &Header,
        seq: u64,
        datagram: &mut [u8],
    ) -> Result<Option<&'a Path>, DropReason> {
        let Self { now, credit, .. } = self;
        let (role, len) = (header.role, datagram.len());
        let session = self.sessions.get_mut(&header.session).ok_or(DropReason::UnknownSession)?;
        let allowance = session.allowance;
        if *now >= allowance.deadline {
            return Err(if session.revoked { DropReason::Revoked } else { DropReason::Expired });
        }
        let has_partner = session.path(role.other()).is_some();
        let (sender, window) = match session.peers[role.index()].as_mut() {
            Some(peer) if peer.is_at(from) => (peer, allowance.window),
            // The peer's new path may overtake its old one by more than the usual window.
            Some(peer) if header.kind == Kind::Forward && peer.has_left(from) => {
                (peer, WindowSize::MAX)
            }
            _ => return Err(DropReason::UnboundAddress),
        };
        if !sender.key.verifies(datagram) {
            return Err(DropReason::BadTag);
        }
        if !sender.window.accept(seq, window) {
            return Err(DropReason::Replay);
        }
        sender.heard = *now;

        match header.kind {
            Kind::Forward if !has_partner => return Err(DropReason::NoPeer),
            Kind::Forward | Kind::Ping => {
                session.budget.charge(*now, role, len, allowance.hard, credit)?
            }
            _ => {
                session.unbind(role, CloseCode::Done, &mut self.effects);
                return Ok(None);
            }
        }
        if session.budget.is_over(allowance.soft) && !std::mem::replace(&mut session.warned, true) {
            self.effects.push(Effect::Request(Request::Event(Event::OverSoftCap(header.session))));
        }
        if header.kind == Kind::Ping {
            sender.seal(&Header::to_peer(Kind::Pong, role, header.session), datagram);
            return Ok(Some(from));
        }
        session.bytes += len as u64;
        self.counts.packets += 1;
        self.counts.bytes += len as u64;
        Ok(session.path(role.other()))
    }

    fn count(&mut self, reason: DropReason) {
        self.counts.dropped[reason as usize] += 1;
    }
}
