//! Finding the UDP addresses at which a session would try each relay.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::network::source_for;
use wavry_link::{MasterUrl, dial};
use wavry_protocol::api::{SampledRelay, WithFallbacks};

use super::probe::MAX_ADDRESSES;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

/// An address that begins with a colon is on the master's machine.
pub(super) fn with_host(address: &str, master: &str) -> String {
    format!("{}{address}", if address.starts_with(':') { master } else { "" })
}

pub(super) async fn resolve(
    relays: &[WithFallbacks<SampledRelay>],
    url: &MasterUrl,
) -> Vec<Vec<SocketAddr>> {
    // On the server itself a local address always answers, and would hide a wrong `advertise`.
    let has_local = !url.is_loopback() && relays.iter().any(|it| !it.fallbacks.local.is_empty());
    let master = url.host();
    let is_nearby =
        has_local && timeout(LOOKUP_TIMEOUT, dial::is_nearby(master)).await.unwrap_or(false);
    let mut lookups = JoinSet::new();
    for (index, relay) in relays.iter().enumerate() {
        let local = relay.fallbacks.local.iter().take(MAX_ADDRESSES).filter(|_| is_nearby);
        for address in relay.inner.addresses.iter().take(MAX_ADDRESSES).chain(local) {
            let address = with_host(address, master);
            lookups.spawn(async move { (index, look_up(&address).await) });
        }
    }
    let mut targets = vec![Vec::new(); relays.len()];
    for (index, found) in lookups.join_all().await {
        targets[index].extend(found);
    }
    for addresses in &mut targets {
        addresses.sort_by_cached_key(|&address| (source_for(address).is_none(), address));
        addresses.dedup();
        addresses.truncate(2 * MAX_ADDRESSES);
    }
    targets
}

async fn look_up(address: &str) -> Vec<SocketAddr> {
    timeout(LOOKUP_TIMEOUT, dial::resolve(address)).await.into_iter().flatten().flatten().collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use wavry_protocol::{RelayId, SigningKey};

    use super::*;

    #[tokio::test]
    async fn local_addresses_are_only_for_a_device_that_reaches_the_master_by_a_private_one() {
        let relay = json!({
            "relay_id": RelayId::from(SigningKey::generate().public_key()),
            "addresses": ["127.0.0.1:1"],
            "fallbacks": { "local": ["127.0.0.1:2"] },
        });
        let relays = [serde_json::from_value(relay).unwrap()];
        for (master, expected) in [("10.0.0.1", 2), ("127.0.0.1", 1), ("198.51.100.1", 1)] {
            let url = format!("https://{master}").parse().unwrap();
            assert_eq!(resolve(&relays, &url).await[0].len(), expected, "{master}");
        }
    }
}
