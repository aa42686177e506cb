//! Finding a path straight to the other device, and giving it up when it fails.
//!
//! Data goes only to an address that has sent back a nonce which was sent there and nowhere else,
//! so the other device cannot aim a stream at a stranger.

mod attempt;
#[cfg(test)]
mod tests;
mod validated;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use wavry_protocol::random_bytes;

use self::attempt::Attempt;
use self::validated::ValidatedPath;
use super::channel::{Candidates, Control, MAX_CANDIDATES};
use super::outbox::Unbatched;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A path that lasted this long was not part of a loop of failures.
const STEADY: Duration = Duration::from_secs(30);
/// The other end can cause probes no more often than this.
const TRIGGERED_PROBE_GAP: Duration = Duration::from_millis(50);
/// Each costs one of the ten presentations a minute that a relay allows.
const NEW_PORTS_A_MINUTE: usize = 3;
const MAX_UNANSWERED: usize = 128;
/// One machine must not draw the probes of eight.
const MAX_PER_MACHINE: usize = 3;
/// Past the home router, and short of the other end's.
const PRIMING_HOPS: u8 = 2;

/// Something for the session to seal and send.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outgoing {
    /// By whichever path is in use.
    Announce(Candidates),
    /// Straight to an address, in a packet of at least `size` bytes.
    Send { to: SocketAddr, message: Control, size: usize, unbatched: Unbatched },
}

struct Challenge {
    nonce: u64,
    to: SocketAddr,
    sent: Instant,
    size: usize,
    round: Option<u16>,
}

/// What a PROOF showed.
pub(super) enum Proved {
    NewPath { rtt: Duration },
    Round(u16),
}

pub(super) struct Direct {
    /// Whether this end may go direct just now.
    permitted: bool,
    /// Whether the other end has said that it would. Until then it is shown no address.
    peer_is_willing: bool,
    /// This end's address as the relay sees it, and those of its own interfaces.
    observed: Option<SocketAddr>,
    local: Vec<SocketAddr>,
    /// The one that the router forwards here, if it was asked to.
    mapped: Option<SocketAddr>,
    path: Option<ValidatedPath>,
    attempt: Option<Attempt>,
    attempts: u32,
    peer_attempts: u32,
    next_attempt: Instant,
    pause: Duration,
    triggered_probes_wait_until: Instant,
    candidates_wait_until: Instant,
    unanswered: VecDeque<Challenge>,
    /// When paths last failed, newest first, and whether to take a new port for it.
    failures: [Option<Instant>; NEW_PORTS_A_MINUTE],
    pub(super) wants_new_port: bool,
    pub(super) outgoing: Vec<Outgoing>,
}

impl Direct {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            permitted: false,
            peer_is_willing: false,
            observed: None,
            local: Vec::new(),
            mapped: None,
            path: None,
            attempt: None,
            attempts: 0,
            peer_attempts: 0,
            next_attempt: now,
            pause: FIRST_PAUSE,
            triggered_probes_wait_until: now,
            candidates_wait_until: now,
            unanswered: VecDeque::new(),
            failures: Default::default(),
            wants_new_port: false,
            outgoing: Vec::new(),
        }
    }

    /// Where the path leads, and the largest packet that gets there.
    pub(super) fn path(&self) -> Option<(SocketAddr, usize)> {
        self.path.as_ref().map(|path| (path.to, path.mtu.size()))
    }

    pub(super) fn hurry_mtu(&mut self, now: Instant) {
        self.path.iter_mut().for_each(|path| path.mtu.hurry(now));
    }

    pub(super) fn is_permitted(&self) -> bool {
        self.permitted
    }

    pub(super) fn permit(&mut self, now: Instant, permitted: bool) {
        if std::mem::replace(&mut self.permitted, permitted) != permitted {
            self.abandon(now);
        }
    }

    /// Gives up the path, and looks for another at once.
    pub(super) fn abandon(&mut self, now: Instant) {
        self.path = None;
        self.unanswered.clear();
        self.restart_search(now);
    }

    pub(super) fn set_observed(&mut self, now: Instant, observed: Option<SocketAddr>) {
        self.observed = observed;
        self.restart_search(now);
    }

    pub(super) fn set_local(&mut self, now: Instant, local: Vec<SocketAddr>) {
        if self.local != local {
            self.local = local;
            self.restart_search(now);
        }
    }

    pub(super) fn set_mapped(&mut self, now: Instant, mapped: Option<SocketAddr>) {
        if std::mem::replace(&mut self.mapped, mapped) != mapped {
            self.restart_search(now);
        }
    }

    /// Something genuine came straight from `from`. If that is new, the other end may have moved.
    pub(super) fn heard(&mut self, now: Instant, from: SocketAddr) {
        if let Some(path) = self.path.as_mut().filter(|path| path.to == from) {
            path.heard = now;
        } else if now >= self.triggered_probes_wait_until && self.may_probe(from) {
            self.triggered_probes_wait_until = now + TRIGGERED_PROBE_GAP;
            self.probe(now, from, 0, Unbatched::Plain);
        }
    }

    pub(super) fn on_probe(&mut self, from: SocketAddr, nonce: u64) {
        let message = Control::Proof(nonce);
        self.outgoing.push(Outgoing::Send {
            to: from,
            message,
            size: 0,
            unbatched: Unbatched::Plain,
        });
    }

    pub(super) fn on_proof(
        &mut self,
        now: Instant,
        from: SocketAddr,
        nonce: u64,
    ) -> Option<Proved> {
        let index = self.unanswered.iter().position(|it| it.nonce == nonce && it.to == from)?;
        let Challenge { sent, size, round, .. } = self.unanswered.remove(index)?;
        let rtt = now.saturating_duration_since(sent).min(Duration::from_secs(2));
        match &mut self.path {
            Some(path) if path.to == from => {
                path.answered(now, rtt, size);
                round.map(Proved::Round)
            }
            // The first address to answer is the nearest, and stays while it is heard from.
            Some(path) if path.heard >= sent => None,
            _ => {
                self.path = Some(ValidatedPath::new(now, from, rtt));
                Some(Proved::NewPath { rtt })
            }
        }
    }

    /// Probes the path for one round of its comparison with the relay.
    pub(super) fn probe_for_round(&mut self, now: Instant, round: u16, size: usize) {
        if let Some((to, _)) = self.path() {
            self.probe(now, to, size, Unbatched::Plain);
            self.unanswered[0].round = Some(round);
        }
    }

    pub(super) fn on_candidates(&mut self, now: Instant, candidates: &Candidates) {
        let is_new = candidates.attempt > self.peer_attempts;
        if !self.permitted
            || candidates.attempt < self.peer_attempts
            || (is_new && now < self.candidates_wait_until)
        {
            return;
        }
        if is_new {
            (self.peer_attempts, self.candidates_wait_until) =
                (candidates.attempt, now + TRIGGERED_PROBE_GAP);
            match &mut self.attempt {
                Some(attempt) => attempt.ends = now + attempt::LIFE,
                // Two ends that both have a path would answer each other for ever.
                None if candidates.found && self.path.is_some() => {}
                None => self.begin(now),
            }
        }
        let mut usable: Vec<_> =
            candidates.addresses.iter().copied().filter(|&to| self.may_probe(to)).collect();
        usable.sort_unstable();
        usable.dedup();
        let usable = (usable.chunk_by(|a, b| machine_of(a) == machine_of(b)))
            .flat_map(|addresses| addresses.iter().copied().take(MAX_PER_MACHINE))
            .collect();
        let was_willing = std::mem::replace(&mut self.peer_is_willing, true);
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        if !was_willing {
            attempt.next_tick = now;
        }
        if attempt.hear(now, candidates, usable) {
            for to in attempt.theirs.clone() {
                self.probe(now, to, 0, Unbatched::Hops(PRIMING_HOPS));
            }
        }
    }

    pub(super) fn next_timer(&self, busy: bool) -> Option<Instant> {
        let attempt = match &self.attempt {
            Some(attempt) => Some(attempt.next_tick.min(attempt.ends)),
            None => self.path.is_none().then_some(self.next_attempt),
        };
        let path = self.path.as_ref().map(|path| path.next_timer(busy));
        attempt.into_iter().chain(path).min().filter(|_| self.permitted)
    }

    pub(super) fn run_timers(&mut self, now: Instant, busy: bool) {
        if !self.permitted {
            return;
        }
        if let Some(failed) = self.path.take_if(|path| path.has_failed(now)) {
            if now >= failed.since + STEADY {
                self.pause = FIRST_PAUSE;
            }
            self.next_attempt = now + self.pause;
            // What was sent down the dead path may have reached a NAT that was not primed for it.
            self.failures.rotate_right(1);
            let oldest = self.failures[0].replace(now);
            self.wants_new_port = self.mapped.is_none()
                && oldest.is_none_or(|at| now >= at + Duration::from_secs(60));
        }
        if let Some(path) = &mut self.path {
            let (to, mut sizes) = (path.to, path.mtu.poll(now, Some(path.rtt), busy));
            sizes.extend(path.take_probe(now, busy).then_some(0));
            sizes.into_iter().for_each(|size| self.probe(now, to, size, Unbatched::Plain));
        }
        self.attempt.take_if(|attempt| now >= attempt.ends);
        if self.path.is_none() && self.attempt.is_none() && now >= self.next_attempt {
            self.begin(now);
        }
        self.drive_attempt(now);
    }

    fn begin(&mut self, now: Instant) {
        self.attempts = self.attempts.saturating_add(1);
        let attempt = self.attempt.insert(Attempt::new(now, self.attempts));
        self.next_attempt = attempt.ends + self.pause;
        self.pause = (self.pause * 3).min(LONGEST_PAUSE);
    }

    fn drive_attempt(&mut self, now: Instant) {
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        if !attempt.tick(now, self.peer_is_willing) {
            return;
        }
        let mut addresses: Vec<_> = self.local.iter().copied().take(MAX_CANDIDATES - 2).collect();
        for public in [self.mapped, self.observed] {
            addresses.extend(public.filter(|public| !addresses.contains(public)));
        }
        addresses.retain(|_| self.peer_is_willing);
        let (found, primed) = (self.path.is_some(), attempt.primed);
        let candidates = Candidates { attempt: attempt.number, primed, found, addresses };
        self.outgoing.push(Outgoing::Announce(candidates));
        if found && attempt.peer_has_found {
            self.attempt = None;
        } else if attempt.take_round() {
            attempt
                .theirs
                .clone()
                .into_iter()
                .for_each(|to| self.probe(now, to, 0, Unbatched::Plain));
        }
    }

    fn probe(&mut self, now: Instant, to: SocketAddr, size: usize, unbatched: Unbatched) {
        let nonce = u64::from_be_bytes(random_bytes());
        self.unanswered.truncate(MAX_UNANSWERED - 1);
        self.unanswered.push_front(Challenge { nonce, to, sent: now, size, round: None });
        self.outgoing.push(Outgoing::Send { to, message: Control::Probe(nonce), size, unbatched });
    }

    fn restart_search(&mut self, now: Instant) {
        (self.attempt, self.next_attempt, self.pause) = (None, now, FIRST_PAUSE);
    }

    /// The other device names these, so they must not reach this machine's own services, a
    /// cloud's metadata service or many machines at once.
    fn may_probe(&self, to: SocketAddr) -> bool {
        let is_special = match to.ip() {
            IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast() || ip.octets()[0] == 0,
            IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.is_unspecified(),
        };
        // The relay's word on this end's address is not enough: its own route there must agree.
        let is_on_loopback = self.local.iter().any(|own| own.ip().is_loopback());
        !is_special
            && !to.ip().is_multicast()
            && to.port() >= 1024
            && (is_on_loopback || !to.ip().is_loopback())
    }
}

/// An IPv4 address, or an IPv6 /64.
fn machine_of(address: &SocketAddr) -> (bool, u128) {
    match address.ip() {
        IpAddr::V4(ip) => (false, ip.to_bits().into()),
        IpAddr::V6(ip) => (true, ip.to_bits() >> 64),
    }
}
