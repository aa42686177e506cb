//! Addresses and subnets that keep presenting invalid leases. Only a presentation with a good
//! cookie is counted, so nobody can be framed with a forged source address.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;

use super::moment::{SECOND, Tally};
use super::{Limits, Moment, Path};

/// Entries in each table. While one is full of live entries, new offenders go uncounted.
pub(super) const MAX_ENTRIES: usize = 65_536;
const FRUITLESS_FACTOR: u32 = 10;

#[derive(Default, Clone, Copy)]
struct Record {
    invalid: Tally,
    /// Presentations that took public-key work and bound nobody, whatever the reason.
    fruitless: Tally,
    blocked_until: Moment,
}

#[derive(Default)]
pub(super) struct Offenders {
    sources: Table,
    subnets: Table,
}

impl Offenders {
    /// Whether this address has used up its invalid presentations for the minute.
    pub(super) fn is_offending(&self, now: Moment, from: &Path, limits: &Limits) -> bool {
        self.sources.get(from.source()).invalid.count(now) >= limits.source_invalid
    }

    /// Whether this address belongs in the slow lane. A genuine lease that is stale or expired
    /// costs as much to refuse as a forged one, so those count too, if more leniently.
    pub(super) fn is_slowed(&self, now: Moment, from: &Path, limits: &Limits) -> bool {
        let record = self.sources.get(from.source());
        record.invalid.count(now) >= limits.source_invalid
            || record.fruitless.count(now) >= limits.source_invalid.saturating_mul(FRUITLESS_FACTOR)
    }

    pub(super) fn record_fruitless(&self, now: Moment, from: &Path) {
        self.sources.update(now, from.source(), |source| source.fruitless.add(now));
    }

    pub(super) fn is_blocked(&self, now: Moment, from: &Path) -> bool {
        now < self.subnets.get(from.subnet()).blocked_until
    }

    /// Counts an invalid presentation, and says whether that has blocked its subnet.
    pub(super) fn record(&self, now: Moment, from: &Path, limits: &Limits) -> bool {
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
        now: Moment,
        key: u128,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Option<T> {
        if !self.records.contains_key(&key) {
            if now.0 >= self.next_sweep.load(Relaxed) {
                self.next_sweep.store((now + 10 * SECOND).0, Relaxed);
                self.records.retain(|_, record| {
                    record.invalid.count(now).max(record.fruitless.count(now)) > 0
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
    use crate::engine::moment::MINUTE;

    #[test]
    fn tables_stop_at_their_bound_and_empty_with_time() {
        let (offenders, limits) = (Offenders::default(), Settings::default().limits());
        let from = |n: u32| Path::new((Ipv4Addr::from_bits(n << 8), 1).into(), 0);
        for n in 0..MAX_ENTRIES as u32 + 100 {
            offenders.record(Moment::START, &from(n), &limits);
        }
        assert_eq!(offenders.sources.records.len(), MAX_ENTRIES);
        assert_eq!(offenders.subnets.records.len(), MAX_ENTRIES);
        offenders.record(Moment::START + MINUTE, &from(1 << 20), &limits);
        assert_eq!(offenders.sources.records.len(), 1);
    }
}
