//! The state that spans shards. Forwarding touches it once a batch, through atomics alone.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use dashmap::DashMap;
use wavry_protocol::SessionId;

use super::address_validator::{AddressValidator, PacketClass};
use super::budget::{self, RelayCredit};
use super::penalty_box::PenaltyBox;
use super::{Limits, MonoTime, Path};

/// Where in a datagram the kernel finds the word that picks a shard: the session id's last four
/// bytes, which are random in every kind of UUID.
pub(crate) const STEERING_OFFSET: u32 = 16;

/// Stands for a value that is kept only to be compared. It is a SipHash under a key that never
/// leaves the process, so a false match has a chance of one in 2^64 however the values are chosen.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint(u64);

pub(crate) struct Shared {
    shards: u32,
    hasher: RandomState,
    pub(super) validator: AddressValidator,
    pub(super) penalty_box: PenaltyBox,
    /// The session of each lease that a registry holds.
    pub(super) jtis: DashMap<Fingerprint, Fingerprint>,
    /// Sessions with a peer bound.
    pub(super) active: Permits,
    /// Those, and the ones with nobody bound that are not yet past their deadline.
    pub(super) held: Permits,
    /// The moment at which the relay's bucket would be full again.
    bandwidth: AtomicU64,
}

impl Shared {
    pub(crate) fn new(shards: u32) -> Self {
        Self {
            shards,
            hasher: RandomState::new(),
            validator: AddressValidator::new(),
            penalty_box: PenaltyBox::default(),
            jtis: DashMap::new(),
            active: Permits::default(),
            held: Permits::default(),
            bandwidth: AtomicU64::new(0),
        }
    }

    pub(crate) fn sessions(&self) -> u32 {
        self.active.taken()
    }

    /// Charges a new TCP connection to its address, and says whether that may have another.
    pub(crate) fn admits_connection(&self, now: MonoTime, from: &Path, limits: &Limits) -> bool {
        self.validator.admits(now, from, PacketClass::Connection, 0, limits)
    }

    pub(super) fn fingerprint(&self, value: impl Hash) -> Fingerprint {
        Fingerprint(self.hasher.hash_one(value))
    }

    /// The shard that the kernel's steering program picks.
    pub(crate) fn shard_of(&self, session: SessionId) -> u32 {
        u128::from_be_bytes(*session.as_bytes()) as u32 % self.shards
    }

    /// What the relay's cap allows at `now`. Workers may spend the same tokens at once; the
    /// excess becomes debt, so the rate holds.
    pub(super) fn credit(&self, now: MonoTime, limits: &Limits) -> RelayCredit {
        let kbps = limits.bandwidth_kbps;
        let owed = self.bandwidth.load(Relaxed).saturating_sub(now.0) as i64;
        RelayCredit {
            tokens: budget::depth(kbps) - owed.saturating_mul(kbps.into()).min(i64::MAX / 2),
            share_kbps: (kbps / self.sessions().max(1)).max(1),
        }
    }

    pub(super) fn spend(&self, now: MonoTime, tokens: u64, limits: &Limits) {
        let nanos = tokens.div_ceil(limits.bandwidth_kbps.into());
        self.bandwidth.update(Relaxed, Relaxed, |full| full.max(now.0) + nanos);
    }
}

/// A count with a ceiling.
#[derive(Default)]
pub(super) struct Permits(Arc<AtomicU32>);

/// One unit of a [`Permits`], given back on drop.
pub(super) struct Permit(Arc<AtomicU32>);

impl Permits {
    pub(super) fn take(&self, ceiling: u32) -> Option<Permit> {
        self.0.try_update(Relaxed, Relaxed, |taken| (taken < ceiling).then_some(taken + 1)).ok()?;
        Some(Permit(self.0.clone()))
    }

    pub(super) fn taken(&self) -> u32 {
        self.0.load(Relaxed)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
