//! Finding volunteers that look like one party.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use wavry_protocol::Timestamp;

use super::FleetSettings;
use super::networks::{Network, Place};

/// What a relay shares with too many others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum SybilFlag {
    /// An IPv4 address, or a /64.
    Address,
    /// A /24 or a /48.
    Subnet,
    /// An autonomous system.
    Asn,
    /// A network, and a time of registration.
    Burst,
}

pub(super) struct Volunteer {
    pub(super) places: Vec<Place>,
    pub(super) registered_at: Timestamp,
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
pub(super) fn flags(volunteers: &[Volunteer], rules: &FleetSettings) -> Vec<Vec<SybilFlag>> {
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
