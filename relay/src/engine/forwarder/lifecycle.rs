//! Sessions coming and going: the registry's commands, and timers.

use std::cmp::Reverse;
use std::time::Duration;

use wavry_protocol::packet::{CloseCode, Kind};
use wavry_protocol::{Role, SessionId, WindowSize};

use super::Forwarder;
use super::session::{Peer, Session};
use crate::engine::messages::Bind;
use crate::engine::time::SECOND;
use crate::engine::{Command, Effect, MonoTime};

const IDLE: Duration = Duration::from_secs(60);
const SECOND_PEER_WAIT: Duration = Duration::from_secs(30);
/// How long a session is kept past its deadline. A renewal that crossed the deadline on its way
/// from the registry then finds its window and counter, and late packets get a true label.
const LINGER: Duration = Duration::from_secs(30);
/// So that many sessions falling due together do not hold up packets.
const TIMERS_PER_TURN: usize = 64;

impl Forwarder {
    pub(crate) fn apply(&mut self, now: MonoTime, command: Command) {
        self.now = now;
        match command {
            Command::Bind(bind) => self.bind(*bind),
            Command::Send(to, datagram) => self.effects.push(Effect::Send(to, datagram)),
            Command::Revoke(id) => {
                if let Some(session) = self.sessions.get_mut(&id) {
                    (session.revoked, session.allowance.deadline) = (true, now);
                    self.review(id);
                }
            }
            Command::Limits(limits) => self.limits = limits,
            Command::Drain { until } => {
                self.draining_until = Some(until);
                for session in self.sessions.values_mut() {
                    session.timer = now;
                    self.timers.push(Reverse((now, session.id)));
                }
            }
            Command::LivenessProbe(probe) => drop(probe),
            Command::Stop => {
                for (_, mut session) in self.sessions.drain() {
                    for role in Role::BOTH {
                        session.close(role, CloseCode::ShutDown, &mut self.effects);
                    }
                }
            }
        }
    }

    /// When [`Self::run_timers`] next has work, if it ever does.
    pub(crate) fn next_timer(&self) -> Option<MonoTime> {
        self.timers.peek().map(|Reverse((due, _))| *due)
    }

    pub(crate) fn run_timers(&mut self, now: MonoTime) {
        self.now = now;
        for _ in 0..TIMERS_PER_TURN {
            let Some(&Reverse((due, id))) =
                self.timers.peek().filter(|Reverse((due, _))| *due <= now)
            else {
                return;
            };
            self.timers.pop();
            if let Some(session) = self.sessions.get_mut(&id).filter(|session| session.timer == due)
            {
                session.timer = MonoTime::NEVER;
                self.review(id);
            }
        }
    }

    fn bind(&mut self, bind: Bind) {
        let (now, id) = (self.now, bind.session);
        let session = self
            .sessions
            .entry(id)
            .or_insert_with(|| Box::new(Session::new(id, bind.allowance, now)));
        if bind.paired {
            session.second_peer_deadline = MonoTime::NEVER;
        } else if session.is_empty() {
            session.second_peer_deadline = now + SECOND_PEER_WAIT;
        }
        (session.allowance, session.revoked) = (bind.allowance, false);
        let slot = &mut session.peers[bind.role.index()];
        let before = slot.as_ref().and_then(|peer| peer.path?.connection());
        slot.take_if(|peer| peer.key != bind.key);
        let peer = slot.get_or_insert_with(|| Peer::new(bind.key));
        if before != bind.path.connection() {
            peer.left = before;
            self.effects.extend(before.map(Effect::Left));
            if before.is_some() {
                peer.window.reserve(WindowSize::MAX);
            }
        }
        self.effects
            .extend(bind.path.connection().map(|id| Effect::Bound(id, bind.allowance.hard)));
        (peer.path, peer.attempt, peer.heard) = (Some(bind.path), bind.attempt, now);
        session
            .peers
            .iter_mut()
            .flatten()
            .for_each(|peer| peer.window.reserve(bind.allowance.window));
        self.effects.push(Effect::Send(bind.path, bind.ack));
        self.review(id);
    }

    /// Does whatever has fallen due for one session, and sets its timer for the next thing.
    fn review(&mut self, id: SessionId) {
        let Self { now, effects, .. } = self;
        let Some(session) = self.sessions.get_mut(&id) else {
            return;
        };
        let deadline = session.allowance.deadline;
        let mut due = deadline + LINGER;
        for role in Role::BOTH {
            let Some(peer) =
                session.peers[role.index()].as_ref().filter(|peer| peer.path.is_some())
            else {
                continue;
            };
            let idle = (peer.heard + IDLE).min(session.second_peer_deadline);
            if *now >= deadline {
                let why = if session.revoked { CloseCode::Revoked } else { CloseCode::Expired };
                session.close(role, why, effects);
            } else if *now >= idle {
                session.close(role, CloseCode::Idle, effects);
            } else {
                due = due.min(idle).min(deadline);
            }
        }
        if *now >= due {
            self.sessions.remove(&id);
            return;
        }
        if let Some(until) = self.draining_until.filter(|_| !session.is_empty()) {
            if *now >= session.next_drain_notice {
                let millis = u32::try_from(until.since(*now).as_millis()).unwrap_or(u32::MAX);
                for role in Role::BOTH {
                    session.tell(role, Kind::Drain, &millis.to_be_bytes(), effects);
                }
                session.next_drain_notice = *now + SECOND;
            }
            due = due.min(session.next_drain_notice);
        }
        if due < session.timer {
            session.timer = due;
            self.timers.push(Reverse((due, id)));
        }
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub(crate) fn is_empty(&self) -> bool {
        self.sessions.is_empty() && self.timers.is_empty()
    }
}
