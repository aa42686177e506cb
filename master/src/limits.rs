//! Rate limits.

use std::hash::{BuildHasher, Hash, RandomState};
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock as _;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;
use governor::{Quota, RateLimiter};

use crate::http::Refusal;
use crate::{Clock, Settings};

/// Callers are hashed to this many buckets under a secret key. That caps a limiter's memory with
/// no rule for when it is full; the price is that two callers now and then share an allowance.
const BUCKETS: u64 = 1 << 20;
const PER_LOGIN: u32 = 60;
/// Both peers may renew each lease, and each may have to ask twice.
const RENEWALS_PER_LEASE: u64 = 4;

pub(crate) struct Limits {
    /// By source address.
    pub(crate) auth: Limiter,
    pub(crate) unauthenticated: Limiter,
    pub(crate) unknown_relays: Limiter,
    /// By user.
    pub(crate) api: Limiter,
    pub(crate) codes: Limiter,
    pub(crate) leases: Limiter,
    /// By login.
    pub(crate) refreshes: Limiter,
    pub(crate) host_names: Limiter,
    /// By session.
    pub(crate) renewals: Limiter,
    /// By relay.
    pub(crate) relays: Limiter,
}

impl Limits {
    pub(crate) fn new(settings: &Settings, clock: &Clock) -> Self {
        let limits = &settings.limits;
        let limiter = |per_minute| Limiter::new(per_minute, clock);
        let due = (60 * RENEWALS_PER_LEASE / settings.lease_life_secs.max(1)) as u32;
        Self {
            auth: limiter(limits.auth_per_minute),
            unauthenticated: limiter(limits.unauthenticated_per_minute),
            unknown_relays: limiter(limits.relay_calls_per_minute),
            api: limiter(limits.api_per_minute),
            codes: limiter(limits.auth_per_minute),
            leases: limiter(limits.leases_per_minute),
            refreshes: limiter(PER_LOGIN),
            host_names: limiter(PER_LOGIN),
            renewals: limiter(limits.renewals_per_minute.saturating_add(due)),
            relays: limiter(limits.relay_calls_per_minute),
        }
    }

    /// Forgets the callers whose allowance is whole again.
    pub(crate) fn prune(&self) {
        for limiter in [
            &self.auth,
            &self.unauthenticated,
            &self.unknown_relays,
            &self.api,
            &self.codes,
            &self.leases,
            &self.refreshes,
            &self.host_names,
            &self.renewals,
            &self.relays,
        ] {
            limiter.buckets.retain_recent();
            limiter.buckets.shrink_to_fit();
        }
    }
}

pub(crate) struct Limiter {
    buckets: RateLimiter<u64, DashMapStateStore<u64>, Monotonic, NoOpMiddleware<Duration>>,
    hasher: RandomState,
}

impl Limiter {
    fn new(per_minute: u32, clock: &Clock) -> Self {
        let quota = Quota::per_minute(NonZeroU32::new(per_minute).unwrap_or(NonZeroU32::MIN));
        let buckets = RateLimiter::new(quota, Default::default(), Monotonic(clock.clone()));
        Self { buckets, hasher: RandomState::new() }
    }

    /// Counts one call by `caller`, or refuses it.
    pub(crate) fn charge(&self, caller: impl Hash) -> Result<(), Refusal> {
        let bucket = self.hasher.hash_one(caller) % BUCKETS;
        self.buckets.check_key(&bucket).map_err(|until| {
            Refusal::new(429, "rate_limited", "too many requests; wait, then try again")
                .retry_after(until.wait_time_from(self.buckets.clock().now()))
        })
    }

    /// Counts a call that has failed anyway. Past the limit, that becomes the answer.
    pub(crate) fn charge_failure(&self, caller: impl Hash, failure: Refusal) -> Refusal {
        self.charge(caller).err().unwrap_or(failure)
    }
}

struct Monotonic(Clock);

impl governor::clock::Clock for Monotonic {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_callers_are_forgotten() {
        let clock = Clock::default();
        let limits = Limits::new(&Settings::default(), &clock);
        (0..100).for_each(|caller| limits.api.charge(caller).unwrap());
        assert!(!limits.api.buckets.is_empty());
        clock.advance(Duration::from_secs(120));
        limits.prune();
        assert!(limits.api.buckets.is_empty());
    }

    #[test]
    fn a_short_lease_may_be_renewed_as_often_as_it_needs() {
        let settings = Settings { lease_life_secs: 2, ..Settings::default() };
        let limits = Limits::new(&settings, &Clock::default());
        assert!((0..100).all(|_| limits.renewals.charge("session").is_ok()));
    }
}
