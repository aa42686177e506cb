//! Finding a relay's addresses, and following changes of this machine's network.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::timeout;
use wavry_link::dial;
use wavry_link::network::Changes;
use wavry_protocol::RelayId;
use wavry_protocol::api::{Fallbacks, Grant, RelayContact, WithFallbacks};

use super::Driver;
use crate::account::Account;
use crate::session::MAX_ADDRESSES;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// Behind a proxy there may be no answer to any lookup, and TCP needs none.
const LOOKUP_TIMEOUT_WITH_TCP: Duration = Duration::from_millis(200);

/// A relay's addresses, as its grant gives them.
#[derive(Clone, PartialEq)]
pub(crate) struct Contact {
    pub(super) relay_id: RelayId,
    addresses: Vec<String>,
    pub(super) fallbacks: Fallbacks,
}

impl Contact {
    pub(crate) fn of(grant: &WithFallbacks<Grant>) -> Self {
        Self::new(&grant.inner.relay, grant.fallbacks.clone())
    }

    fn new(relay: &RelayContact, mut fallbacks: Fallbacks) -> Self {
        fallbacks.tcp.truncate(MAX_ADDRESSES);
        Self { relay_id: relay.relay_id, addresses: relay.addresses.clone(), fallbacks }
    }

    pub(crate) fn has_tcp(&self) -> bool {
        !self.fallbacks.tcp.is_empty()
    }

    /// The UDP addresses. It is an error only if none resolves, and there is no TCP either.
    pub(crate) async fn resolve_promptly(&self, account: &Account) -> io::Result<Vec<SocketAddr>> {
        let time_limit = if self.has_tcp() { LOOKUP_TIMEOUT_WITH_TCP } else { LOOKUP_TIMEOUT };
        let found = resolve(account, &self.addresses, time_limit).await;
        if found.is_empty() && !self.has_tcp() {
            let addresses = &self.addresses;
            return Err(io::Error::other(format!(
                "cannot resolve the relay's address {addresses:?}"
            )));
        }
        Ok(found)
    }

    /// The UDP addresses, and those on the master's own network if this machine is there too.
    async fn resolve_all(&self, account: &Account) -> [Vec<SocketAddr>; 2] {
        let local = async {
            let is_nearby = timeout(LOOKUP_TIMEOUT, dial::is_nearby(account.link.url().host()));
            let is_beside_master = !self.fallbacks.local.is_empty() && is_nearby.await == Ok(true);
            let local = if is_beside_master { &self.fallbacks.local[..] } else { &[] };
            resolve(account, local, LOOKUP_TIMEOUT).await
        };
        tokio::join!(resolve(account, &self.addresses, LOOKUP_TIMEOUT), local).into()
    }
}

/// Looks the relay up in full for each new contact, and again at each change of network.
pub(super) async fn follow(driver: &Driver, account: &Arc<Account>) -> ! {
    let (mut contacts, mut changes) = (driver.contact.subscribe(), Changes::watch());
    loop {
        let contact = contacts.borrow_and_update().clone();
        let look_up = async {
            let [public, local] = contact.resolve_all(account).await;
            driver.update(|session, _| {
                if session.relay_id() == contact.relay_id && !public.is_empty() {
                    session.set_relay_addresses(public, local);
                }
            });
            std::future::pending::<()>().await
        };
        tokio::select! {
            () = look_up => {}
            _ = contacts.changed() => {}
            () = changes.changed() => {
                driver.lock().follow_network(Instant::now());
                driver.wakeup.notify_one();
            }
        }
    }
}

/// `:PORT` is at the master's host.
pub(super) fn complete(account: &Account, address: &str) -> String {
    let host = if address.starts_with(':') { account.link.url().host() } else { "" };
    format!("{host}{address}")
}

async fn resolve(account: &Account, addresses: &[String], time_limit: Duration) -> Vec<SocketAddr> {
    let mut lookups = JoinSet::new();
    for (n, address) in addresses.iter().take(MAX_ADDRESSES).enumerate() {
        let address = complete(account, address);
        lookups.spawn(async move { (n, timeout(time_limit, dial::resolve(&address)).await) });
    }
    let mut found = lookups.join_all().await;
    found.sort_by_key(|&(n, _)| n);
    found.into_iter().filter_map(|(_, found)| found.ok()?.ok()).flatten().collect()
}

#[cfg(test)]
mod tests {
    use wavry_protocol::{NoiseKey, PublicKey};

    use super::*;

    #[test]
    fn a_grant_sends_a_device_to_only_a_few_tcp_addresses() {
        let relay = RelayContact {
            relay_id: PublicKey::from_bytes([1; 32]).into(),
            noise_key: NoiseKey::from_bytes([1; 32]),
            addresses: Vec::new(),
        };
        let mut fallbacks = Fallbacks::default();
        fallbacks.tcp.extend((1..100).map(|port| format!("192.0.2.1:{port}")));
        assert_eq!(Contact::new(&relay, fallbacks).fallbacks.tcp.len(), MAX_ADDRESSES);
    }
}
