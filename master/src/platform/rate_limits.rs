//! Rate limits, in so many calls a minute.

use std::hash::{BuildHasher, Hash, RandomState};
use std::num::NonZeroU32;
use std::time::Duration;

use governor::clock::Clock as _;
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;
use governor::{Quota, RateLimiter};

use crate::base::clock::Clock;
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::platform::origin::Origin;

/// Callers are hashed to this many buckets under a secret key. That caps a limiter's memory with
/// no rule for when it is full; the price is that two callers now and then share an allowance.
const BUCKETS: u64 = 1 << 20;
const PER_LOGIN: u32 = 60;
const PER_ADMIN: u32 = 60;
/// A host reads two rings at each offer, and a new device up to 41 pages of one.
const RING_READS: u32 = 600;
/// A key login takes two, and one address may have many hosts behind it.
const DEVICE_LOGINS: u32 = 120;
/// Passwords, and codes, that a member may try each minute though others have used up the limit.
const RESERVE: u32 = 3;
const EXPORTS: u32 = 5;
/// Audit records of refusals by a limit, from all callers together.
const RECORDS: u32 = 30;
/// Both peers may renew each lease, and each may have to ask twice.
const RENEWALS_PER_LEASE: u64 = 4;

pub(crate) struct Limits {
    /// By source address.
    pub(crate) auth: SharedLimiter,
    pub(crate) unauthenticated: Limiter,
    pub(crate) unknown_relays: Limiter,
    pub(crate) device_logins: Limiter,
    /// By device.
    pub(crate) signed: Limiter,
    pub(crate) reserve: Limiter,
    /// By what a line of the log is about.
    pub(crate) warnings: Limiter,
    /// By user.
    pub(crate) api: Limiter,
    pub(crate) codes: SharedLimiter,
    pub(crate) leases: SharedLimiter,
    pub(crate) shares: SharedLimiter,
    pub(crate) exports: Limiter,
    /// By login.
    pub(crate) refreshes: Limiter,
    pub(crate) priority_calls: Limiter,
    pub(crate) host_names: Limiter,
    pub(crate) answers: Limiter,
    pub(crate) ring_reads: Limiter,
    /// By admin.
    pub(crate) self_service: SharedLimiter,
    /// By session.
    pub(crate) renewals: Limiter,
    /// By relay.
    pub(crate) relays: Limiter,
    /// For [`Limits::may_record`].
    records_by_source: Limiter,
    records: Limiter,
}

impl Limits {
    pub(crate) fn new(settings: &Settings, clock: &Clock) -> Self {
        let limits = &settings.limits;
        let limiter = |per_minute| Limiter::new(per_minute, clock);
        let shared =
            |name, per_minute| SharedLimiter { name, per_minute, local: limiter(per_minute) };
        let due = (60 * RENEWALS_PER_LEASE / settings.lease_life_secs.max(1)) as u32;
        Self {
            auth: shared("auth", limits.auth_per_minute),
            unauthenticated: limiter(limits.unauthenticated_per_minute),
            unknown_relays: limiter(limits.relay_calls_per_minute),
            device_logins: limiter(limits.auth_per_minute.saturating_add(DEVICE_LOGINS)),
            signed: limiter(limits.signed_per_minute),
            reserve: limiter(RESERVE.min(limits.auth_per_minute)),
            warnings: limiter(1),
            api: limiter(limits.api_per_minute),
            codes: shared("codes", limits.auth_per_minute),
            leases: shared("leases", limits.leases_per_minute),
            shares: shared("shares", limits.shares_per_minute),
            exports: limiter(EXPORTS),
            records_by_source: limiter(1),
            records: limiter(RECORDS),
            refreshes: limiter(PER_LOGIN),
            priority_calls: limiter(limits.api_per_minute),
            self_service: shared("self_service", PER_ADMIN),
            host_names: limiter(PER_LOGIN),
            answers: limiter(limits.leases_per_minute.saturating_mul(10)),
            ring_reads: limiter(RING_READS.max(limits.leases_per_minute.saturating_mul(20))),
            renewals: limiter(limits.renewals_per_minute.saturating_add(due)),
            relays: limiter(limits.relay_calls_per_minute),
        }
    }

    /// Whether a refusal by a limit gets an audit record. One of a `kind` does each minute for an
    /// address, so that a flood cannot write a row for each request.
    pub(crate) fn may_record(&self, origin: Origin, kind: &str) -> bool {
        self.records_by_source.charge((origin.source(), kind)).is_ok()
            && self.records.charge(()).is_ok()
    }

    /// Forgets the callers whose allowance is whole again.
    pub(crate) fn prune(&self) {
        for limiter in [
            &self.auth.local,
            &self.unauthenticated,
            &self.unknown_relays,
            &self.device_logins,
            &self.signed,
            &self.reserve,
            &self.api,
            &self.codes.local,
            &self.leases.local,
            &self.shares.local,
            &self.exports,
            &self.records_by_source,
            &self.refreshes,
            &self.ring_reads,
            &self.priority_calls,
            &self.self_service.local,
            &self.host_names,
            &self.answers,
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
    pub(crate) fn charge(&self, caller: impl Hash) -> Result<(), ApiError> {
        let bucket = self.hasher.hash_one(caller) % BUCKETS;
        self.buckets
            .check_key(&bucket)
            .map_err(|until| limited(until.wait_time_from(self.buckets.clock().now())))
    }

    /// Counts a call that has failed anyway. Past the limit, that becomes the answer.
    pub(crate) fn charge_failure(&self, caller: impl Hash, failure: ApiError) -> ApiError {
        self.charge(caller).err().unwrap_or(failure)
    }
}

/// A limit that holds across replicas. Each replica's own memory answers first, so that a flood
/// does not reach the database.
pub(crate) struct SharedLimiter {
    pub(super) name: &'static str,
    pub(super) per_minute: u32,
    pub(super) local: Limiter,
}

pub(super) fn limited(wait: Duration) -> ApiError {
    ApiError::new(429, "rate_limited", "too many requests; wait, then try again").retry_after(wait)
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
