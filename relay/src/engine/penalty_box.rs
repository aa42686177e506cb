//! Addresses and subnets that keep presenting invalid leases. Only a presentation with a good
//! cookie is counted, so nobody can be framed with a forged source address.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;

use super::time::{MinuteCounter, SECOND};
use super::{Limits, MonoTime, Path};

/// Entries in each table. While one is full of live entries, new addresses go uncounted.
pub(super) const MAX_ENTRIES: usize = 65_536;
const FAILURE_FACTOR: u32 = 10;

#[derive(Default, Clone, Copy)]
struct Record {
    invalid: MinuteCounter,
    /// Presentations that took public-key work and bound nobody, whatever the reason.
    failed: MinuteCounter,
    blocked_until: MonoTime,
}

#[derive(Default)]
pub(super) struct PenaltyBox {
    sources: Table,
    subnets: Table,
}

impl PenaltyBox {
    /// Whether this address has used up its invalid presentations for the minute.
    pub(super) fn is_penalised(&self, now: MonoTime, from: &Path, limits: &Limits) -> bool {
        self.sources.get(from.source()).invalid.count(now) >= limits.source_invalid
    }

    /// Whether this address gets the lowest priority. A genuine lease that is stale or expired
    /// costs as much to refuse as a forged one, so those count too, if more leniently.
    pub(super) fn is_slowed(&self, now: MonoTime, from: &Path, limits: &Limits) -> bool {
        let record = self.sources.get(from.source());
        record.invalid.count(now) >= limits.source_invalid
            || record.failed.count(now) >= limits.source_invalid.saturating_mul(FAILURE_FACTOR)
    }

    pub(super) fn record_failure(&self, now: MonoTime, from: &Path) {
        self.sources.update(now, from.source(), |source| source.failed.add(now));
    }

    pub(super) fn is_blocked(&self, now: MonoTime, from: &Path) -> bool {
        now < self.subnets.get(from.subnet()).blocked_until
    }

    /// Counts an invalid presentation, and says whether that has blocked its subnet.
    pub(super) fn record(&self, now: MonoTime, from: &Path, limits: &Limits) -> bool {
        let count = self.sources.update(now, from.source(), |source| source.invalid.add(now));
        if count.is_none_or(|count| count > limits.source_invalid) {
            return false;
        }
        let blocked = self.subnets.update(now, from.subnet(), |subnet| {
            let block =
                subnet.invalid.add(now) >= limits.subnet_invalid && now >= subnet.blocked_until;
            if block {
                subnet.blocked_until = now + limits.subnet_block;
            }
            block
        });
        blocked == Some(true)
    }
}

#[derive(Default)]
struct Table {
    records: DashMap<u128, Record>,
    next_sweep: AtomicU64,
}

impl Table {
    fn get(&self, key: u128) -> Record {
        self.records.get(&key).map(|record| *record).unwrap_or_default()
    }

    fn update<T>(
        &self,
        now: MonoTime,
        key: u128,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        if !self.records.contains_key(&key) {
            if now.0 >= self.next_sweep.load(Relaxed) {
                self.next_sweep.store((now + 10 * SECOND).0, Relaxed);
                self.records.retain(|_, record| {
                    record.invalid.count(now).max(record.failed.count(now)) > 0
                        || now < record.blocked_until
                });
            }
            if self.records.len() >= MAX_ENTRIES {
                return None;
            }
        }
        Some(change(&mut self.records.entry(key).or_default()))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::Settings;
    use crate::engine::time::MINUTE;

    #[test]
    fn tables_stop_at_their_bound_and_empty_with_time() {
        let (penalty_box, limits) = (PenaltyBox::default(), Settings::default().limits());
        let from = |n: u32| Path::new((Ipv4Addr::from_bits(n << 8), 1).into(), 0);
        for n in 0..MAX_ENTRIES as u32 + 100 {
            penalty_box.record(MonoTime::START, &from(n), &limits);
        }
        assert_eq!(penalty_box.sources.records.len(), MAX_ENTRIES);
        assert_eq!(penalty_box.subnets.records.len(), MAX_ENTRIES);
        penalty_box.record(MonoTime::START + MINUTE, &from(1 << 20), &limits);
        assert_eq!(penalty_box.sources.records.len(), 1);
    }
}
