//! What an unproved address can get: a cookie, so many times a second. Nothing here grows.

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use siphasher::sip128::{Hasher128, SipHasher24};
use subtle::ConstantTimeEq;
use wavry_protocol::packet::{Cookie, Header};
use wavry_protocol::random_bytes;

use super::time::MINUTE;
use super::{Limits, MonoTime, Path};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// A subnet gets the allowance of this many sources.
const SUBNET_FACTOR: u64 = 10;
/// A TLS handshake is charged as this many packets.
const CONNECTION_COST: u64 = 10;
/// Addresses that hash alike share a meter. The hash is seeded, so none can choose its neighbours.
const METERS: usize = 16_384;

/// HELLOs have an allowance apart, so that other junk cannot keep an address from binding.
#[derive(Clone, Copy)]
pub(super) enum PacketClass {
    Hello,
    Other,
    /// A new TCP connection.
    Connection,
}

pub(super) struct AddressValidator {
    cookie_key: SipHasher24,
    pseudonym_key: SipHasher24,
    hasher: foldhash::quality::RandomState,
    /// For each class of packet, the sources' meters and then the subnets'.
    meters: [[Box<[Meter]>; 2]; 3],
    stray_cookies: Meter,
}

impl AddressValidator {
    pub(super) fn new() -> Self {
        let table = || std::iter::repeat_with(Meter::default).take(METERS).collect();
        Self {
            cookie_key: SipHasher24::new_with_key(&random_bytes()),
            pseudonym_key: SipHasher24::new_with_key(&random_bytes()),
            hasher: Default::default(),
            meters: [(); 3].map(|()| [table(), table()]),
            stray_cookies: Meter::default(),
        }
    }

    pub(super) fn cookie(&self, now: MonoTime, from: &Path, header: &Header) -> Cookie {
        self.cookie_in(now.periods(MINUTE), from, header)
    }

    /// Whether `cookie` was given for this address, session and role, this minute or the last.
    pub(super) fn verify_cookie(
        &self,
        now: MonoTime,
        from: &Path,
        header: &Header,
        cookie: &Cookie,
    ) -> bool {
        let minute = now.periods(MINUTE);
        [minute, minute.wrapping_sub(1)]
            .into_iter()
            .any(|minute| self.cookie_in(minute, from, header).ct_eq(cookie).into())
    }

    /// Hashing the minute in gives each minute a secret of its own, with no timer to turn it.
    fn cookie_in(&self, minute: u64, from: &Path, header: &Header) -> Cookie {
        let mut hasher = self.cookie_key;
        hasher.write_u64(minute);
        hasher.write(&from.ip.octets());
        hasher.write(header.session.as_bytes());
        hasher.write_u16(from.port);
        hasher.write_u32(from.scope);
        hasher.write_u8(header.role as u8);
        hasher.finish128().as_bytes()
    }

    /// Charges a packet of `len` bytes to its source and subnet.
    pub(super) fn admits(
        &self,
        now: MonoTime,
        from: &Path,
        class: PacketClass,
        len: usize,
        limits: &Limits,
    ) -> bool {
        let cost = (NANOS_PER_SECOND / u64::from(limits.source_packets))
            .max(NANOS_PER_SECOND * len as u64 / u64::from(limits.source_bytes));
        let cost =
            cost * if matches!(class, PacketClass::Connection) { CONNECTION_COST } else { 1 };
        let [sources, subnets] = &self.meters[class as usize];
        let slot = |key: u128| self.hasher.hash_one(key) as usize % METERS;
        let cost = cost.min(NANOS_PER_SECOND);
        // In this order, one address cannot use up its subnet's allowance.
        sources[slot(from.source())].take(now, cost)
            && subnets[slot(from.subnet())].take(now, cost / SUBNET_FACTOR)
    }

    /// Charges a COOKIE that answers a tagged packet to the whole relay's allowance.
    pub(super) fn admits_stray(&self, now: MonoTime, limits: &Limits) -> bool {
        self.stray_cookies.take(now, NANOS_PER_SECOND / u64::from(limits.cookies))
    }

    /// Stands for an address in the log. It changes every day and at every start.
    pub(super) fn pseudonym(&self, now: MonoTime, source: u128) -> u32 {
        let mut hasher = self.pseudonym_key;
        hasher.write_u64(now.periods(DAY));
        hasher.write_u128(source);
        hasher.finish() as u32
    }
}

/// A bucket one second deep, held as the moment at which it would be full again.
#[derive(Default)]
struct Meter(AtomicU64);

impl Meter {
    fn take(&self, now: MonoTime, cost_nanos: u64) -> bool {
        let charge = |full: u64| {
            Some(full.max(now.0) + cost_nanos).filter(|&full| full <= now.0 + NANOS_PER_SECOND)
        };
        self.0.try_update(Relaxed, Relaxed, charge).is_ok()
    }
}
