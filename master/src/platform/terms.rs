//! What goes into a lease, and when a new one is due.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wavry_protocol::lease::{Lease, MAX_LIFE, MAX_SKEW};
use wavry_protocol::{Kbps, NoiseKey, RelayId, SessionId, Timestamp, WindowSize};

use crate::base::error::ApiError;
use crate::base::settings::Settings;

pub(crate) struct Terms {
    pub(crate) life: Duration,
    seq_window: WindowSize,
    soft_kbps: Kbps,
    hard_kbps: Kbps,
    max_kbps: Kbps,
}

impl Terms {
    /// Refuses settings that would make leases which no relay accepts.
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let life = Duration::from_secs(settings.lease_life_secs);
        ensure!(!life.is_zero() && life <= MAX_LIFE, "lease_life_secs must be from 1 to 900");
        let hard_kbps = Kbps::new(settings.hard_kbps).context("hard_kbps must not be 0")?;
        let soft_kbps = Kbps::new(settings.soft_kbps).context("soft_kbps must not be 0")?;
        let seq_window = settings.seq_window.try_into().context("seq_window")?;
        let max_kbps = settings.max_kbps.unwrap_or(settings.hard_kbps.saturating_mul(2));
        let max_kbps = Kbps::new(max_kbps).filter(|&max| max >= hard_kbps);
        let max_kbps = max_kbps.context("max_kbps must not be below hard_kbps")?;
        // Lowering the hard rate should not oblige an admin to lower the other too.
        Ok(Self { life, seq_window, soft_kbps: soft_kbps.min(hard_kbps), hard_kbps, max_kbps })
    }

    /// The rate that a client asks for, if it may have it.
    pub(crate) fn allow(&self, kbps: u32) -> Result<Kbps, ApiError> {
        Kbps::new(kbps).filter(|&kbps| kbps <= self.max_kbps).ok_or_else(|| {
            let most = self.max_kbps.get();
            let detail = format!(
                "this master gives a session 1 to {most} kbit/s; ask for a rate within that"
            );
            ApiError::new(400, "invalid_rate", detail)
        })
    }

    /// `lease` at the rate that its client asked for, as far as the settings now go. The soft rate
    /// keeps its proportion.
    pub(crate) fn at_rate(&self, lease: Lease, asked: Option<Kbps>) -> Lease {
        // Not `asked.map(min)`: optimising that, Rust 1.95 can lose the test for `None`.
        let Some(asked) = asked else { return lease };
        let hard_kbps = asked.min(self.max_kbps);
        let wide = |kbps: Kbps| u64::from(kbps.get());
        let soft = wide(hard_kbps) * wide(self.soft_kbps) / wide(self.hard_kbps);
        let soft_kbps = u32::try_from(soft).ok().and_then(Kbps::new).unwrap_or(hard_kbps);
        Lease { soft_kbps, hard_kbps, ..lease }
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
    /// happened to the clock or the settings, unless it could then not be used yet.
    pub(crate) fn after(&self, previous: &Lease, now: Timestamp) -> Lease {
        let lease = self.first(previous.session_id, previous.relay_id, previous.peers, now);
        if previous.exp > now + MAX_LIFE + MAX_SKEW / 2 {
            return lease;
        }
        let exp = lease.exp.max(previous.exp + Duration::from_millis(1));
        let start = now.max(exp - MAX_LIFE);
        Lease { iat: start, nbf: start, exp, ..lease }
    }
}

/// Whether the lease has begun and has over a fifth left, so that its holder would not renew it yet.
pub(crate) fn is_fresh(lease: &Lease, now: Timestamp) -> bool {
    lease.nbf <= now + MAX_SKEW / 2 && lease.exp.since(now) * 5 > lease.exp.since(lease.iat)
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
