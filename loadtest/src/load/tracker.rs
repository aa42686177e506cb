//! Which packets are in flight, and which have arrived.

use wavry_protocol::{ReplayWindow, WindowSize};

pub(super) struct Tracker {
    sequences: Vec<Sequence>,
    in_flight: usize,
}

#[derive(Default)]
struct Sequence {
    /// The last sequence number issued.
    issued: u64,
    /// Numbers up to this one no longer take up the window.
    settled: u64,
    /// Numbers up to this one belong to an earlier period.
    floor: u64,
    arrived: ReplayWindow,
}

impl Tracker {
    pub(super) fn new(sessions: usize) -> Self {
        Self { sequences: (0..sessions).map(|_| Sequence::default()).collect(), in_flight: 0 }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The session's next sequence number, from 1.
    pub(super) fn issue(&mut self, session: usize) -> u64 {
        self.in_flight += 1;
        self.sequences[session].issued += 1;
        self.sequences[session].issued
    }

    /// Whether this is the first arrival of a packet sent in this period.
    ///
    /// Relays keep a session's packets in order, so it also frees the window of any before it.
    pub(super) fn arrive(&mut self, session: usize, seq: u64) -> bool {
        let Some(sequence) = self.sequences.get_mut(session) else {
            return false;
        };
        let was_sent = seq > sequence.floor && seq <= sequence.issued;
        if !was_sent || !sequence.arrived.accept(seq, WindowSize::MAX) {
            return false;
        }
        self.in_flight -= seq.saturating_sub(sequence.settled) as usize;
        sequence.settled = sequence.settled.max(seq);
        true
    }

    /// Frees the whole window. A packet that was only late still counts when it comes.
    pub(super) fn presume_lost(&mut self) {
        self.sequences.iter_mut().for_each(|sequence| sequence.settled = sequence.issued);
        self.in_flight = 0;
    }

    /// Begins a period, in which nothing sent so far counts.
    pub(super) fn begin_period(&mut self) {
        self.presume_lost();
        self.sequences.iter_mut().for_each(|sequence| sequence.floor = sequence.issued);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_in_flight() -> Tracker {
        let mut tracker = Tracker::new(2);
        assert_eq!([0; 3].map(|session| tracker.issue(session)), [1, 2, 3]);
        tracker
    }

    #[test]
    fn gap_frees_the_window_and_a_straggler_still_counts() {
        let mut tracker = three_in_flight();
        assert!(tracker.arrive(0, 2));
        assert_eq!(tracker.in_flight(), 1);
        assert!(tracker.arrive(0, 1));
        assert_eq!(tracker.in_flight(), 1);
    }

    #[test]
    fn repeats_and_packets_never_sent_do_not_count() {
        let mut tracker = three_in_flight();
        assert!(tracker.arrive(0, 1));
        for (session, seq) in [(0, 1), (0, 0), (0, 4), (1, 1), (2, 1)] {
            assert!(!tracker.arrive(session, seq));
        }
        assert_eq!(tracker.in_flight(), 2);
    }

    #[test]
    fn packet_written_off_counts_only_in_its_own_period() {
        let mut tracker = three_in_flight();
        tracker.presume_lost();
        assert!(tracker.arrive(0, 1));
        assert_eq!(tracker.in_flight(), 0);
        tracker.begin_period();
        assert!(!tracker.arrive(0, 2));
    }
}
