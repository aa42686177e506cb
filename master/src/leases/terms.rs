//! What goes into a lease, and when a new one is due.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wavry_protocol::lease::{Lease, MAX_LIFE};
use wavry_protocol::{Kbps, NoiseKey, RelayId, SessionId, Timestamp, WindowSize};

use crate::Settings;

pub(crate) struct Terms {
    pub(crate) life: Duration,
    seq_window: WindowSize,
    soft_kbps: Kbps,
    hard_kbps: Kbps,
}

impl Terms {
    /// Refuses settings that would make leases which no relay accepts.
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let life = Duration::from_secs(settings.lease_life_secs);
        ensure!(!life.is_zero() && life <= MAX_LIFE, "lease_life_secs must be from 1 to 900");
        let hard_kbps = Kbps::new(settings.hard_kbps).context("hard_kbps must not be 0")?;
        let soft_kbps = Kbps::new(settings.soft_kbps).context("soft_kbps must not be 0")?;
        let seq_window = settings.seq_window.try_into().context("seq_window")?;
        // Lowering the hard rate should not oblige an admin to lower the other too.
        Ok(Self { life, seq_window, soft_kbps: soft_kbps.min(hard_kbps), hard_kbps })
    }

    pub(crate) fn first(
        &self,
        session_id: SessionId,
        relay_id: RelayId,
        peers: [NoiseKey; 2],
        now: Timestamp,
    ) -> Lease {
        Lease {
            exp: now + self.life,
            seq_window: self.seq_window,
            soft_kbps: self.soft_kbps,
            hard_kbps: self.hard_kbps,
            ..Lease::new(session_id, relay_id, peers, now)
        }
    }

    /// A relay follows the lease that ends last, so this one ends after `previous` whatever has
    /// happened to the clock or the settings.
    pub(super) fn after(&self, previous: &Lease, now: Timestamp) -> Lease {
        let lease = self.first(previous.session_id, previous.relay_id, previous.peers, now);
        let exp = lease.exp.max(previous.exp + Duration::from_millis(1));
        let start = now.max(exp - MAX_LIFE);
        Lease { iat: start, nbf: start, exp, ..lease }
    }
}

/// Whether over a fifth of the lease's life is left, so that its holder would not renew it yet.
pub(super) fn is_fresh(lease: &Lease, now: Timestamp) -> bool {
    lease.exp.since(now) * 5 > lease.exp.since(lease.iat)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renewal_ends_later_and_is_not_too_long_even_if_the_clock_went_back() {
        let terms = Terms::new(&Settings { lease_life_secs: 900, ..Settings::default() }).unwrap();
        let now = Timestamp::from_millis(1 << 40);
        let peers = [NoiseKey::from_bytes([1; 32]); 2];
        let first = terms.first(SessionId::random(), RelayId::from_bytes([2; 32]), peers, now);
        for back in [0, 10] {
            let next = terms.after(&first, now - Duration::from_secs(back));
            assert!(next.exp > first.exp && next.jti != first.jti && next.nonce != first.nonce);
            assert!(next.exp.since(next.iat.min(next.nbf)) <= MAX_LIFE);
        }
    }
}
