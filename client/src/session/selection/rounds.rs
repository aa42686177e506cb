//! The latest rounds of probes, and what they say of the two paths.
//!
//! A round tries both paths at one moment. So a fault that they share, such as bad Wi-Fi, costs
//! both their answers and counts against neither.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const KEPT: usize = 256;
pub(super) const KEPT_FOR: Duration = Duration::from_secs(30);
/// The latest so many are also judged by themselves, so that a change soon shows.
const RECENT: usize = 96;
/// How many are compared for delay and size.
const TIMED: usize = 48;
/// A path is the lossier once it alone has lost this many, and three times as many as the other.
const LOSSES: usize = 10;
const DELAY_MARGIN: Duration = Duration::from_millis(10);

pub(super) struct Round {
    pub(super) at: Instant,
    /// The round trip by each path, once its answer has come.
    pub(super) direct: Option<Duration>,
    pub(super) relayed: Option<Duration>,
    /// Whether the relay was tried too.
    pub(super) paired: bool,
    /// Whether a message since the last round fitted in one packet only by the relay.
    pub(super) splits: bool,
    /// Sent and received since the last round.
    pub(super) bytes: usize,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    DirectIsWorse,
    RelayedIsWorse,
    DirectIsAsGood,
    Unclear,
    TooFew,
}

#[derive(Default)]
pub(super) struct Rounds {
    /// Newest first.
    kept: VecDeque<Round>,
    /// The newest one's number.
    count: u16,
}

impl Rounds {
    pub(super) fn push(&mut self, round: Round) -> u16 {
        self.kept.truncate(KEPT - 1);
        while self.kept.pop_back_if(|oldest| round.at > oldest.at + KEPT_FOR).is_some() {}
        self.kept.push_front(round);
        self.count = self.count.wrapping_add(1);
        self.count
    }

    pub(super) fn get(&mut self, number: u16) -> Option<&mut Round> {
        self.kept.get_mut(self.count.wrapping_sub(number).into())
    }

    pub(super) fn clear(&mut self) {
        self.kept.clear();
    }

    /// Whether the direct path has lately lost probes or split messages. Only rounds from before
    /// `settled` have had time to be answered.
    pub(super) fn are_troubled(&self, settled: Instant) -> bool {
        let troubled = |round: &&Round| round.direct.is_none() || round.splits;
        self.before(settled).take(RECENT).filter(troubled).count() >= 2
    }

    /// Whether the relay's round trip has stayed clearly over `rtt`, and not just for a moment.
    pub(super) fn relay_is_slower_than(&self, rtt: Duration) -> bool {
        let timed = self.kept.iter().filter_map(|round| round.relayed).take(TIMED);
        timed.filter(|&relayed| relayed > rtt + margin(rtt)).count() >= TIMED * 3 / 4
    }

    /// The session's traffic, in both directions.
    pub(super) fn kbps(&self, now: Instant) -> f64 {
        let lately = self.kept.iter().take(TIMED);
        let time = lately.clone().next_back().map_or(Duration::ZERO, |oldest| now - oldest.at);
        lately.map(|round| round.bytes).sum::<usize>() as f64 / 125.0 / time.as_secs_f64().max(0.1)
    }

    pub(super) fn verdict(&self, settled: Instant) -> Verdict {
        let paired = self.before(settled).filter(|round| round.paired);
        let lost_alone = |count| {
            let lost =
                paired.clone().take(count).map(|it| [it.direct.is_none(), it.relayed.is_none()]);
            [[true, false], [false, true]]
                .map(|alone| lost.clone().filter(|&it| it == alone).count())
        };
        let [recently, in_all] = [RECENT, KEPT].map(lost_alone);
        let is_lossier = |path: usize| {
            [recently, in_all].iter().any(|lost| lost[path] >= LOSSES + 3 * lost[1 - path])
        };
        let loses_no_more = |path: usize| in_all[path] <= 1 + in_all[1 - path] * 3 / 2;
        // The way back has half the margin, so that a path near it does not go to and fro.
        let slower = |parts: u32| {
            let timed = paired.clone().filter_map(|it| Some((it.direct?, it.relayed?, it.splits)));
            let is_slower = |&(direct, relayed, splits): &(Duration, Duration, bool)| {
                splits || direct > relayed + margin(relayed) / parts
            };
            timed.take(TIMED).filter(is_slower).count()
        };
        if is_lossier(0) || (slower(1) >= TIMED * 3 / 4 && loses_no_more(1)) {
            Verdict::DirectIsWorse
        } else if is_lossier(1) {
            Verdict::RelayedIsWorse
        } else if paired.clone().count() < RECENT {
            Verdict::TooFew
        } else if loses_no_more(0) && slower(2) <= TIMED / 4 {
            Verdict::DirectIsAsGood
        } else {
            Verdict::Unclear
        }
    }

    fn before(&self, settled: Instant) -> impl Iterator<Item = &Round> + Clone {
        self.kept.iter().skip_while(move |round| round.at > settled)
    }
}

/// By how much a direct path may be slower than a relayed one of this round trip.
pub(super) fn margin(relayed: Duration) -> Duration {
    DELAY_MARGIN + relayed / 8
}
