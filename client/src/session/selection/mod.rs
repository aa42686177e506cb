//! Choosing between a direct path and the relay, while there are both.
//!
//! Probes go with the traffic, so they need no timer, and a path that dies is in doubt a round trip
//! and a moment later. A direct path is left only when it is clearly the worse. It is taken again
//! after a pause that grows each time, and only once it has carried a copy of the real traffic.

mod bursts;
mod rounds;

use std::time::{Duration, Instant};

use self::bursts::Bursts;
use self::rounds::{Round, Rounds, Verdict};

const ROUND: Duration = Duration::from_millis(25);
/// How often the relay is timed while the direct path shows no fault.
const SAMPLE: Duration = Duration::from_secs(1);
/// Longer than a round, so that one lost probe raises no doubt.
const DOUBT_MARGIN: Duration = Duration::from_millis(40);
/// Probes are as large as the data, while they come to no more than one part in this of it.
const DATA_PER_PROBE: usize = 10;
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// The share of the relay's cap past which the relay could not do better.
const NEAR_CAP: f64 = 0.8;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Choice {
    Direct,
    Relayed {
        until: Instant,
    },
    /// Relayed, with a copy sent direct.
    Trial,
}

/// What is known of the relay, if it answers.
#[derive(Clone, Copy)]
pub(super) struct Alternative {
    /// To the relay and back.
    pub(super) leg_rtt: Duration,
    pub(super) cap_kbps: u32,
}

/// Why a round begins.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Due {
    OnTime,
    InTail,
}

/// The probes to send now.
pub(super) struct Probes {
    pub(super) number: u16,
    pub(super) size: usize,
    pub(super) through_relay: bool,
}

pub(super) struct Selection {
    pub(super) choice: Choice,
    chosen_at: Instant,
    pause: Duration,
    rounds: Rounds,
    next_round: Instant,
    next_sample: Instant,
    bursts: Bursts,
    /// When a round last began late in a burst.
    last_in_tail: Option<Instant>,
    /// Smoothed round trips, and how far the direct one strays.
    direct_rtt: Duration,
    variation: Duration,
    relayed_rtt: Option<Duration>,
    /// The longer of the two when the direct path was last left, or failed a trial.
    rtt_when_left: Duration,
    doubt_at: Option<Instant>,
    /// Since the last round: bytes either way, the largest body sent, and [`Round::splits`].
    bytes: usize,
    largest: usize,
    splits: bool,
    /// Bytes sent since the last large probe.
    credit: usize,
}

impl Selection {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            choice: Choice::Direct,
            chosen_at: now,
            pause: FIRST_PAUSE,
            rounds: Rounds::default(),
            next_round: now,
            next_sample: now,
            bursts: Bursts::new(now),
            last_in_tail: None,
            direct_rtt: Duration::ZERO,
            variation: Duration::ZERO,
            relayed_rtt: None,
            rtt_when_left: Duration::ZERO,
            doubt_at: None,
            bytes: 0,
            largest: 0,
            splits: false,
            credit: 0,
        }
    }

    /// A direct path has been found. If the last one was left for the relay, this waits as well.
    pub(super) fn on_new_path(&mut self, now: Instant, rtt: Duration) {
        let Self { choice, chosen_at, pause, rtt_when_left, .. } = *self;
        self.rounds.clear();
        let rounds = std::mem::take(&mut self.rounds);
        *self = Self {
            choice,
            chosen_at,
            pause,
            rtt_when_left,
            rounds,
            direct_rtt: rtt,
            ..Self::new(now)
        };
    }

    pub(super) fn is_in_doubt(&self, now: Instant) -> bool {
        self.doubt_at.is_some_and(|at| now >= at)
    }

    pub(super) fn on_sent(&mut self, now: Instant, len: usize) {
        self.bursts.on_sent(now);
        self.on_received(len);
        (self.largest, self.credit) = (self.largest.max(len), self.credit.saturating_add(len));
    }

    pub(super) fn on_received(&mut self, len: usize) {
        self.bytes = self.bytes.saturating_add(len);
    }

    /// A body of `len` bytes fits in a packet only by the relay. Before the direct path is left
    /// for that, probes of that size must show that it is still so.
    pub(super) fn on_split(&mut self, len: usize) {
        self.splits = true;
        if self.choice == Choice::Direct {
            (self.largest, self.credit) = (self.largest.max(len), usize::MAX);
        }
    }

    /// Whether to begin a round now. Those in the tails of bursts come on top of the others.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<Due> {
        if self.bursts.take_place() && self.last_in_tail.is_none_or(|last| now >= last + ROUND) {
            self.last_in_tail = Some(now);
            return Some(Due::InTail);
        }
        (now >= self.next_round).then(|| {
            self.next_round = now + ROUND;
            Due::OnTime
        })
    }

    /// Judges the rounds so far, and begins another.
    pub(super) fn begin_round(
        &mut self,
        now: Instant,
        due: Due,
        relay: Option<Alternative>,
    ) -> Probes {
        let wait = self.direct_rtt.max(self.relayed_rtt.unwrap_or_default()) * 3 / 2 + 4 * ROUND;
        let settled = now.checked_sub(wait).unwrap_or(now);
        let through_relay = relay.is_some_and(|relay| {
            self.choose(now, self.rounds.verdict(settled), relay.cap_kbps);
            let is_slower_than = |rtt: Duration| self.direct_rtt > rtt + rounds::margin(rtt);
            self.choice != Choice::Direct
                || self.rounds.are_troubled(settled)
                || self.relayed_rtt.is_some_and(is_slower_than)
                || (now >= self.next_sample && is_slower_than(relay.leg_rtt))
        });
        if through_relay {
            self.next_sample = now + SAMPLE;
        }
        let number = self.rounds.push(Round {
            at: now,
            direct: None,
            relayed: None,
            paired: through_relay,
            splits: std::mem::take(&mut self.splits),
            bytes: std::mem::take(&mut self.bytes),
        });
        let largest = std::mem::take(&mut self.largest);
        // A small probe would slip through a policer, so while there are tails the large go there.
        let may_be_large =
            due == Due::InTail || self.last_in_tail.is_none_or(|last| now >= last + 4 * ROUND);
        let size =
            if may_be_large && self.credit >= DATA_PER_PROBE * largest { largest } else { 0 };
        self.credit = if size > 0 { 0 } else { self.credit };
        self.doubt_at.get_or_insert(now + self.direct_rtt + self.doubt_margin());
        Probes { number, size, through_relay }
    }

    pub(super) fn on_direct_answer(&mut self, now: Instant, number: u16) {
        if let Some(round) = self.rounds.get(number) {
            let rtt = *round.direct.insert(now - round.at);
            self.variation = (3 * self.variation + rtt.abs_diff(self.direct_rtt)) / 4;
            self.direct_rtt = (7 * self.direct_rtt + rtt) / 8;
        }
        let (rtt, margin) = (self.direct_rtt, self.doubt_margin());
        let awaited = self.rounds.get(number.wrapping_add(1)).filter(|it| it.direct.is_none());
        self.doubt_at = awaited.map(|round| (round.at + rtt).max(now) + margin);
    }

    pub(super) fn on_relayed_answer(&mut self, now: Instant, number: u16) {
        if let Some(round) = self.rounds.get(number).filter(|round| round.paired) {
            let rtt = *round.relayed.get_or_insert(now - round.at);
            self.relayed_rtt = Some(self.relayed_rtt.map_or(rtt, |known| (3 * known + rtt) / 4));
        }
    }

    fn choose(&mut self, now: Instant, verdict: Verdict, cap_kbps: u32) {
        // That the direct path is now the quicker shows little, since it has no load.
        let relay_has_slowed = || self.rounds.relay_is_slower_than(self.rtt_when_left);
        let choice = match (self.choice, verdict) {
            (Choice::Direct, _) if self.rounds.kbps(now) > NEAR_CAP * f64::from(cap_kbps) => return,
            (Choice::Direct, Verdict::DirectIsWorse)
            | (Choice::Trial, Verdict::DirectIsWorse | Verdict::Unclear) => {
                if self.choice == Choice::Direct && now >= self.chosen_at + LONGEST_PAUSE {
                    self.pause = FIRST_PAUSE;
                }
                let until = now + self.pause;
                self.rtt_when_left = self.direct_rtt.max(self.relayed_rtt.unwrap_or_default());
                self.pause = (self.pause * 3).min(LONGEST_PAUSE);
                Choice::Relayed { until }
            }
            (Choice::Relayed { until }, Verdict::DirectIsAsGood)
                if now >= until || relay_has_slowed() =>
            {
                Choice::Trial
            }
            (Choice::Relayed { .. } | Choice::Trial, Verdict::RelayedIsWorse)
            | (Choice::Trial, Verdict::DirectIsAsGood) => Choice::Direct,
            // Traffic this sparse would never give a verdict.
            (Choice::Relayed { .. } | Choice::Trial, Verdict::TooFew)
                if now >= self.chosen_at + self.pause + rounds::KEPT_FOR =>
            {
                Choice::Direct
            }
            _ => return,
        };
        (self.choice, self.chosen_at) = (choice, now);
        self.rounds.clear();
    }

    fn doubt_margin(&self) -> Duration {
        DOUBT_MARGIN + (2 * self.variation).min(DOUBT_MARGIN)
    }
}
