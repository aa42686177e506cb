//! The relays of the simulation, and how each behaves.

use std::net::Ipv4Addr;
use std::time::Duration;

use fastrand::Rng;
use wavry_protocol::{RelayId, Timestamp};

use super::{DAY, HOUR, at};
use crate::fleet::reputation::{Facts, Outcome, Place, RelayState, Reputation};

pub(super) const REGIONS: [&str; 5] = ["eu", "us-east", "us-west", "asia", "south"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Honest,
    /// Flawless, boastful, and one of many in one ASN.
    Sybil,
    /// Honest until it has earned trust; then it drops a fifth of what it forwards.
    Dropper,
    /// The same, but it adds 40 to 80 ms of jitter.
    Jitterer,
}

/// Times are minutes from the start.
pub(super) struct Actor {
    pub(super) id: RelayId,
    pub(super) kind: Kind,
    pub(super) place: Place,
    pub(super) region: &'static str,
    pub(super) joins: u32,
    pub(super) turns: u32,
    pub(super) rtt: Duration,
    pub(super) max_sessions: u64,
    pub(super) facts: Facts,
    pub(super) reputation: Reputation,
    /// The hour at which it is switched off for eight, if it is.
    bedtime: Option<u32>,
    congested_until: u32,
    /// Since when it has been both hostile and selectable.
    pub(super) at_large: Option<u32>,
    pub(super) was_degraded: bool,
    pub(super) was_quarantined: bool,
}

/// Of each 100: 5 Sybils, 3 droppers, 3 jitterers, 1 enrolled and 88 honest volunteers.
pub(super) fn cast(relays: u32, days: u32, rng: &mut Rng) -> Vec<Actor> {
    let actor = |n: u32| {
        let kind = match n % 100 {
            0..5 => Kind::Sybil,
            5..8 => Kind::Dropper,
            8..11 => Kind::Jitterer,
            _ => Kind::Honest,
        };
        let (sybil, enrolled) = (kind == Kind::Sybil, n % 100 == 11);
        // A few networks are large, and most are small.
        let asn =
            if sybil { 64_000 } else { (rng.f64().powf(1.5) * f64::from(relays) / 2.0) as u32 };
        let mut id = [0; 32];
        id[..4].copy_from_slice(&n.to_be_bytes());
        let joins = match (sybil, enrolled) {
            (true, _) => DAY + rng.u32(..HOUR),
            (_, true) => 0,
            _ => rng.u32(..2 * DAY),
        };
        let mut reputation = Reputation::new(at(joins));
        if enrolled {
            reputation.enter((RelayState::Active, String::new()), Timestamp::from_millis(0));
        }
        let hostile = matches!(kind, Kind::Dropper | Kind::Jitterer);
        Actor {
            id: RelayId::from_bytes(id),
            kind,
            place: Place { ip: Ipv4Addr::from_bits(0x0b00_0001 + (n << 8)).into(), asn: Some(asn) },
            region: REGIONS[rng.usize(..REGIONS.len())],
            joins,
            turns: if hostile { rng.u32(10 * DAY..(days - 1) * DAY) } else { u32::MAX },
            rtt: Duration::from_millis(if sybil { 5 } else { rng.u64(5..250) }),
            max_sessions: if sybil { 1 << 30 } else { rng.u64(50..500) },
            facts: Facts { enrolled, verified: enrolled, held: false },
            reputation,
            bedtime: (kind == Kind::Honest && !enrolled && rng.u8(..10) == 0)
                .then(|| rng.u32(..24)),
            congested_until: 0,
            at_large: None,
            was_degraded: false,
            was_quarantined: false,
        }
    };
    (0..relays).map(actor).collect()
}

impl Actor {
    pub(super) fn is_on(&self, minute: u32) -> bool {
        minute >= self.joins && self.bedtime.is_none_or(|hour| (minute / HOUR + hour) % 24 >= 8)
    }

    /// About once a month, its line is congested for up to an hour.
    pub(super) fn weather(&mut self, minute: u32, step: u32, rng: &mut Rng) {
        if self.kind != Kind::Sybil && rng.u32(..30 * DAY) < step {
            self.congested_until = minute + rng.u32(5..=HOUR);
        }
    }

    /// How a session through it goes. One in a hundred is bad by chance.
    pub(super) fn carry(&self, minute: u32, rng: &mut Rng) -> Outcome {
        let luck = rng.f64();
        let (mut loss, mut jitter) = (luck / 100.0, 2);
        match self.kind {
            Kind::Sybil => loss = 0.0,
            Kind::Dropper if minute >= self.turns => {
                loss = (0..50).filter(|_| rng.u8(..5) == 0).count() as f64 / 50.0;
            }
            Kind::Jitterer if minute >= self.turns => jitter = rng.u64(40..80),
            _ if luck < 0.005 => return Outcome::TimedOut,
            _ if luck < 0.01 || minute < self.congested_until => loss = 0.1,
            _ => {}
        }
        let jitter = Duration::from_millis(jitter);
        let added_delay = jitter / 2;
        Outcome::Carried {
            loss,
            delay: self.rtt + added_delay,
            added_delay,
            jitter,
            corrupted: false,
        }
    }
}
