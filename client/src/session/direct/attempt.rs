//! One try at opening both NATs.
//!
//! A packet that reaches a NAT before its owner has sent one the other way can make that NAT pick
//! a different port. So each end first *primes* its own NAT with packets that die two hops out,
//! and probes only once the other says that it has done so too.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::session::channel::Candidates;

pub(super) const LIFE: Duration = Duration::from_secs(4);
const TICK: Duration = Duration::from_millis(100);
/// While the other end has not answered, which one that stays on the relay never does.
const SLOW_TICK: Duration = Duration::from_millis(700);

/// Rounds of probes that one message pays for. The other end sends one at each tick.
const ROUNDS_PER_MESSAGE: u8 = 2;

pub(super) struct Attempt {
    pub(super) number: u32,
    pub(super) ends: Instant,
    pub(super) next_tick: Instant,
    /// The other end's attempt that this end has primed for, or 0, and the addresses that it gave.
    pub(super) primed: u32,
    pub(super) theirs: Vec<SocketAddr>,
    peer_is_primed: bool,
    rounds_left: u8,
    pub(super) peer_has_found: bool,
}

impl Attempt {
    pub(super) fn new(now: Instant, number: u32) -> Self {
        Self {
            number,
            ends: now + LIFE,
            next_tick: now,
            primed: 0,
            theirs: Vec::new(),
            peer_is_primed: false,
            rounds_left: 0,
            peer_has_found: false,
        }
    }

    /// Takes in the other end's message. Says whether `usable` are new, and so must be primed for.
    pub(super) fn hear(
        &mut self,
        now: Instant,
        candidates: &Candidates,
        usable: Vec<SocketAddr>,
    ) -> bool {
        let is_new = !candidates.addresses.is_empty() && candidates.attempt != self.primed;
        let is_primed = candidates.primed == self.number;
        if is_new || (is_primed && !self.peer_is_primed) {
            self.next_tick = now;
        }
        if is_new {
            (self.primed, self.theirs) = (candidates.attempt, usable);
        }
        self.peer_is_primed = is_primed || (self.peer_is_primed && !is_new);
        (self.peer_has_found, self.rounds_left) = (candidates.found, ROUNDS_PER_MESSAGE);
        is_new
    }

    /// Whether the other end's addresses may be probed once more, in which case that counts as done.
    pub(super) fn take_round(&mut self) -> bool {
        let may = self.peer_is_primed && self.rounds_left > 0;
        self.rounds_left -= u8::from(may);
        may
    }

    /// Whether it is time to speak and probe, in which case that counts as done.
    pub(super) fn tick(&mut self, now: Instant, answered: bool) -> bool {
        let due = now >= self.next_tick;
        if due {
            self.next_tick = now + if answered { TICK } else { SLOW_TICK };
        }
        due
    }
}
