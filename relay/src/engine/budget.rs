//! A session's token buckets.
//!
//! Both caps work alike. A shared bucket holds the cap, and each party has a small bucket of its
//! own that fills at its fair share. Every packet is charged to both, and passes if either can
//! pay. A party under its share therefore always passes, and the debt that it leaves in the
//! shared bucket is paid by those over theirs. For the hard cap the parties are the two
//! directions; for the relay's cap they are the sessions.

use wavry_protocol::packet::MAX_LEN;
use wavry_protocol::{Kbps, Role};

use super::time::SECOND;
use super::{DropReason, MonoTime};

/// A token is a millionth of a bit, so that kbit/s times nanoseconds is whole tokens.
pub(super) const TOKENS_PER_BYTE: i64 = 8_000_000;
const DEPTH_NANOS: i64 = 250_000_000;
/// Enough for a keyframe at any rate.
const MIN_DEPTH: i64 = 256_000 * TOKENS_PER_BYTE;

/// How many tokens a cap of `kbps` may save up.
pub(super) fn depth(kbps: u32) -> i64 {
    (i64::from(kbps) * DEPTH_NANOS).max(MIN_DEPTH)
}

/// One worker's view of the relay's cap, for the length of one batch.
#[derive(Default)]
pub(super) struct RelayCredit {
    pub(super) tokens: i64,
    /// The cap divided among the sessions.
    pub(super) share_kbps: u32,
}

pub(super) struct Budget {
    filled: MonoTime,
    hard: i64,
    directions: [i64; 2],
    share: i64,
    second_ends: MonoTime,
    bytes_this_second: u64,
}

impl Budget {
    pub(super) fn new(now: MonoTime) -> Self {
        // The first fill cuts these down to their depths.
        let full = i64::MAX;
        Self {
            filled: now,
            hard: full,
            directions: [full; 2],
            share: full,
            second_ends: now,
            bytes_this_second: 0,
        }
    }

    /// Charges a packet of `len` bytes sent by `role`, or says which cap it is over.
    #[inline]
    pub(super) fn charge(
        &mut self,
        now: MonoTime,
        role: Role,
        len: usize,
        hard: Kbps,
        relay: &mut RelayCredit,
    ) -> Result<(), DropReason> {
        if now != self.filled || self.hard == i64::MAX {
            self.fill(now, hard.get(), relay.share_kbps);
        }
        let cost = len as i64 * TOKENS_PER_BYTE;
        let direction = &mut self.directions[role.index()];
        if self.hard < cost && *direction < cost {
            return Err(DropReason::RateLimit);
        }
        if relay.tokens < cost && self.share < cost {
            return Err(DropReason::RelayLimit);
        }
        self.hard -= cost;
        relay.tokens -= cost;
        *direction = (*direction - cost).max(0);
        self.share = (self.share - cost).max(0);
        self.bytes_this_second += len as u64;
        Ok(())
    }

    /// Whether the current second has carried more than `soft` allows in one.
    #[inline]
    pub(super) fn is_over(&self, soft: Kbps) -> bool {
        self.bytes_this_second > u64::from(soft.get()) * 125
    }

    #[inline]
    fn fill(&mut self, now: MonoTime, hard_kbps: u32, share_kbps: u32) {
        let elapsed = now.0.saturating_sub(self.filled.0) as i64;
        self.filled = now;
        let earned = elapsed.saturating_mul(hard_kbps.into());
        let hard_depth = depth(hard_kbps);
        self.hard = self.hard.saturating_add(earned).min(hard_depth);
        for direction in &mut self.directions {
            *direction = direction.saturating_add(earned / 2).min(hard_depth / 8);
        }
        let share_kbps = i64::from(share_kbps);
        let share_depth = (share_kbps * DEPTH_NANOS).max(2 * MAX_LEN as i64 * TOKENS_PER_BYTE);
        self.share = self.share.saturating_add(elapsed.saturating_mul(share_kbps)).min(share_depth);
        if now >= self.second_ends {
            (self.second_ends, self.bytes_this_second) = (now + SECOND, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many packets of 1,000 bytes pass at the start.
    fn burst(budget: &mut Budget, role: Role, hard_kbps: u32, relay: &mut RelayCredit) -> usize {
        let hard = Kbps::new(hard_kbps).unwrap();
        (0..1000)
            .filter(|_| budget.charge(MonoTime::START, role, 1000, hard, relay).is_ok())
            .count()
    }

    #[test]
    fn a_direction_has_an_eighth_of_the_bucket_to_itself() {
        let budget = &mut Budget::new(MonoTime::START);
        let relay = &mut RelayCredit { tokens: i64::MAX, share_kbps: 0 };
        assert_eq!(Role::BOTH.map(|role| burst(budget, role, 1000, relay)), [256, 32]);
    }

    #[test]
    fn past_the_relays_credit_a_session_has_250_ms_of_its_share_and_at_least_two_packets() {
        for (credit, share_kbps, packets) in [(100, 1, 100), (0, 1600, 50), (0, 1, 3)] {
            let relay = &mut RelayCredit { tokens: credit * 1000 * TOKENS_PER_BYTE, share_kbps };
            assert_eq!(
                burst(&mut Budget::new(MonoTime::START), Role::Host, 100_000, relay),
                packets
            );
        }
    }
}
