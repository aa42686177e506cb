//! Which packets are in flight, and which have arrived.

use wavry_protocol::{ReplayWindow, WindowSize};

pub(super) struct Ledger {
    accounts: Vec<Account>,
    in_flight: usize,
}

#[derive(Default)]
struct Account {
    /// The last sequence number issued.
    issued: u64,
    /// Numbers up to this one no longer take up the window.
    settled: u64,
    /// Numbers up to this one belong to an earlier period.
    floor: u64,
    arrived: ReplayWindow,
}

impl Ledger {
    pub(super) fn new(sessions: usize) -> Self {
        Self { accounts: (0..sessions).map(|_| Account::default()).collect(), in_flight: 0 }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The session's next sequence number, from 1.
    pub(super) fn issue(&mut self, session: usize) -> u64 {
        self.in_flight += 1;
        self.accounts[session].issued += 1;
        self.accounts[session].issued
    }

    /// Whether this is the first arrival of a packet sent in this period.
    ///
    /// Relays keep a session's packets in order, so it also frees the window of any before it.
    pub(super) fn arrive(&mut self, session: usize, seq: u64) -> bool {
        let Some(account) = self.accounts.get_mut(session) else {
            return false;
        };
        let was_sent = seq > account.floor && seq <= account.issued;
        if !was_sent || !account.arrived.accept(seq, WindowSize::MAX) {
            return false;
        }
        self.in_flight -= seq.saturating_sub(account.settled) as usize;
        account.settled = account.settled.max(seq);
        true
    }

    /// Frees the whole window. A packet that was only late still counts when it comes.
    pub(super) fn write_off(&mut self) {
        self.accounts.iter_mut().for_each(|account| account.settled = account.issued);
        self.in_flight = 0;
    }

    /// Begins a period, in which nothing sent so far counts.
    pub(super) fn begin_period(&mut self) {
        self.write_off();
        self.accounts.iter_mut().for_each(|account| account.floor = account.issued);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_in_flight() -> Ledger {
        let mut ledger = Ledger::new(2);
        assert_eq!([0; 3].map(|session| ledger.issue(session)), [1, 2, 3]);
        ledger
    }

    #[test]
    fn gap_frees_the_window_and_a_straggler_still_counts() {
        let mut ledger = three_in_flight();
        assert!(ledger.arrive(0, 2));
        assert_eq!(ledger.in_flight(), 1);
        assert!(ledger.arrive(0, 1));
        assert_eq!(ledger.in_flight(), 1);
    }

    #[test]
    fn repeats_and_packets_never_sent_do_not_count() {
        let mut ledger = three_in_flight();
        assert!(ledger.arrive(0, 1));
        for (session, seq) in [(0, 1), (0, 0), (0, 4), (1, 1), (2, 1)] {
            assert!(!ledger.arrive(session, seq));
        }
        assert_eq!(ledger.in_flight(), 2);
    }

    #[test]
    fn packet_written_off_counts_only_in_its_own_period() {
        let mut ledger = three_in_flight();
        ledger.write_off();
        assert!(ledger.arrive(0, 1));
        assert_eq!(ledger.in_flight(), 0);
        ledger.begin_period();
        assert!(!ledger.arrive(0, 2));
    }
}
