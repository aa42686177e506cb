//! Finding volunteers that look like one party.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

use super::networks::{Network, Place};
use crate::base::settings::FleetSettings;

/// What a relay shares with too many others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SybilFlag {
    /// An IPv4 address, or a /64.
    Address,
    /// A /24 or a /48.
    Subnet,
    /// An autonomous system.
    Asn,
    /// A network, and a time of registration.
    Burst,
}

pub(crate) struct Volunteer {
    pub(crate) places: Vec<Place>,
    pub(crate) registered_at: Timestamp,
}

impl SybilFlag {
    fn cluster(self, place: Place) -> Option<Network> {
        match self {
            Self::Address => Some(place.prefix(32, 64)),
            Self::Subnet => Some(place.prefix(24, 48)),
            Self::Asn => place.asn.map(Network::Asn),
            Self::Burst => Some(place.asn.map_or_else(|| place.prefix(16, 32), Network::Asn)),
        }
    }
}

/// The flags of each volunteer, in the same order.
pub(crate) fn flags(volunteers: &[Volunteer], rules: &FleetSettings) -> Vec<Vec<SybilFlag>> {
    let burst = Duration::from_secs(rules.sybil_burst_secs.into());
    let mut flags = vec![Vec::new(); volunteers.len()];
    for (flag, most, within) in [
        (SybilFlag::Address, rules.sybil_per_address, Duration::MAX),
        (SybilFlag::Subnet, rules.sybil_per_subnet, Duration::MAX),
        (SybilFlag::Asn, rules.sybil_per_asn, Duration::MAX),
        (SybilFlag::Burst, rules.sybil_per_burst, burst),
    ] {
        let mut clusters = HashMap::<_, Vec<_>>::new();
        for (index, volunteer) in volunteers.iter().enumerate() {
            for cluster in volunteer.places.iter().filter_map(|place| flag.cluster(*place)) {
                clusters.entry(cluster).or_default().push((volunteer.registered_at, index));
            }
        }
        for members in clusters.values_mut() {
            members.sort_unstable();
            members.dedup();
            let crowds = members.windows(most as usize + 1);
            let close = crowds.filter(|crowd| crowd[most as usize].0.since(crowd[0].0) <= within);
            for &(_, index) in close.flatten() {
                if !flags[index].contains(&flag) {
                    flags[index].push(flag);
                }
            }
        }
    }
    flags
}

#[cfg(test)]
mod tests {
    use super::SybilFlag::{Address, Asn, Burst, Subnet};
    use super::*;

    /// The flags of the first of `count` volunteers that register `apart` seconds apart.
    fn first(count: u8, ip: fn(u8) -> String, asn: Option<u32>, apart: i64) -> Vec<SybilFlag> {
        let volunteer = |n| Volunteer {
            places: vec![Place { ip: ip(n).parse().unwrap(), asn }; 2],
            registered_at: Timestamp::from_millis(i64::from(n) * apart * 1000),
        };
        flags(&(0..count).map(volunteer).collect::<Vec<_>>(), &FleetSettings::default()).remove(0)
    }

    #[test]
    fn one_volunteer_too_many_flags_a_cluster() {
        let check = |flag, most, ip: fn(u8) -> String, asn, apart| {
            assert_eq!(first(most, ip, asn, apart), []);
            assert_eq!(first(most + 1, ip, asn, apart), [flag]);
        };
        check(Address, 2, |_| "192.0.2.1".into(), None, 9999);
        check(Address, 2, |n| format!("2001:db8::{n}"), None, 9999);
        check(Subnet, 4, |n| format!("192.0.2.{n}"), None, 9999);
        check(Subnet, 4, |n| format!("2001:db8:0:{n}::1"), None, 9999);
        check(Asn, 20, |n| format!("10.{n}.0.1"), Some(1), 9999);
        check(Burst, 5, |n| format!("10.{n}.0.1"), Some(1), 60);
        check(Burst, 5, |n| format!("10.0.{n}.1"), None, 60);
    }

    #[test]
    fn strangers_who_register_together_are_not_flagged() {
        assert_eq!(first(100, |n| format!("10.{n}.0.1"), None, 0), []);
    }
}
