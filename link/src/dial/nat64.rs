//! Reaching IPv4 addresses from a network that has only IPv6: finding its NAT64's prefixes
//! (RFC 7050), and writing an address under one (RFC 6052).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use ipnet::Ipv6Net;
use tokio::net::lookup_host;
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::network::{DefaultSources, Generation, source_for};

/// It has only these IPv4 addresses, so any IPv6 one is the work of DNS64.
const WELL_KNOWN_NAME: &str = "ipv4only.arpa.";
const WELL_KNOWN: [Ipv4Addr; 2] = [Ipv4Addr::new(192, 0, 0, 170), Ipv4Addr::new(192, 0, 0, 171)];
/// Longest first, since a long prefix may itself hold the bytes of a well-known address.
const LENGTHS: [u8; 6] = [96, 64, 56, 48, 40, 32];
const MAX_PREFIXES: usize = 4;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// The system's resolver gives no TTL.
const KEEP_FOUND: Duration = Duration::from_secs(600);
const KEEP_NONE: Duration = Duration::from_secs(5);

static CACHE: Cache = Cache(Mutex::const_new(None));

/// The prefix through which this machine reaches IPv4, if it has no default route for that.
pub async fn nat64_prefix() -> Option<String> {
    if DefaultSources::now().ipv4.is_some() {
        return None;
    }
    CACHE.get(discover()).await.first().map(ToString::to_string)
}

/// The IPv6 forms of those IPv4 addresses to which there is no route.
pub(super) async fn translate(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let mut forms = Vec::new();
    for &address in addresses {
        if let IpAddr::V4(ip) = address.ip()
            && source_for(address).is_none()
        {
            let prefixes = CACHE.get(discover()).await.into_iter();
            forms.extend(prefixes.map(|it| SocketAddr::from((embed(it, ip), address.port()))));
        }
    }
    forms
}

async fn discover() -> Vec<Ipv6Net> {
    // A machine that is offline, or has only a proxy, should not wait for DNS.
    if DefaultSources::now().ipv6.is_none() {
        return Vec::new();
    }
    let found = timeout(LOOKUP_TIMEOUT, lookup_host((WELL_KNOWN_NAME, 0))).await;
    prefixes_in(found.into_iter().flatten().flatten().map(|address| address.ip()))
}

fn prefixes_in(answers: impl IntoIterator<Item = IpAddr>) -> Vec<Ipv6Net> {
    let mut prefixes = Vec::new();
    for prefix in answers.into_iter().filter_map(prefix_of) {
        if prefixes.len() < MAX_PREFIXES && !prefixes.contains(&prefix) {
            prefixes.push(prefix);
        }
    }
    prefixes
}

fn prefix_of(answer: IpAddr) -> Option<Ipv6Net> {
    let IpAddr::V6(answer) = answer.to_canonical() else { return None };
    let holds_well_known = |&length: &u8| {
        WELL_KNOWN.iter().any(|ip| places(length).map(|at| answer.octets()[at]).eq(ip.octets()))
    };
    Ipv6Net::new(answer, LENGTHS.into_iter().find(holds_well_known)?).ok().map(|net| net.trunc())
}

fn embed(prefix: Ipv6Net, ip: Ipv4Addr) -> Ipv6Addr {
    let mut octets = prefix.network().octets();
    places(prefix.prefix_len()).zip(ip.octets()).for_each(|(at, octet)| octets[at] = octet);
    octets.into()
}

/// Where the four bytes go: after the prefix, but never in the ninth, which is reserved.
fn places(length: u8) -> impl Iterator<Item = usize> {
    (usize::from(length / 8)..16).filter(|&at| at != 8).take(4)
}

/// Callers take turns, so that many sessions make one lookup.
struct Cache(Mutex<Option<Known>>);

struct Known {
    prefixes: Vec<Ipv6Net>,
    generation: Generation,
    until: Instant,
}

impl Cache {
    async fn get(&self, discover: impl Future<Output = Vec<Ipv6Net>>) -> Vec<Ipv6Net> {
        let (mut known, generation) = (self.0.lock().await, Generation::now());
        if let Some(known) = &*known
            && known.generation == generation
            && Instant::now() < known.until
        {
            return known.prefixes.clone();
        }
        let prefixes = discover.await;
        let until = Instant::now() + if prefixes.is_empty() { KEEP_NONE } else { KEEP_FOUND };
        known.insert(Known { prefixes, generation, until }).prefixes.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::Simulated;

    #[test]
    fn a_prefix_of_any_length_is_found_and_takes_an_address() {
        for (prefix, expected) in [
            ("2001:db8::/32", "2001:db8:c633:6407::"),
            ("2001:db8:a00::/40", "2001:db8:ac6:3364:7::"),
            ("2001:db8:a0b::/48", "2001:db8:a0b:c633:64:700::"),
            ("2001:db8:a0b:c00::/56", "2001:db8:a0b:cc6:33:6407::"),
            ("2001:db8:a0b:c0d::/64", "2001:db8:a0b:c0d:c6:3364:700:0"),
            ("64:ff9b::/96", "64:ff9b::c633:6407"),
            ("2001:db8:c000:aa::/96", "2001:db8:c000:aa::c633:6407"),
        ] {
            let prefix: Ipv6Net = prefix.parse().unwrap();
            assert_eq!(prefixes_in(WELL_KNOWN.map(|ip| embed(prefix, ip).into())), [prefix]);
            assert_eq!(embed(prefix, Ipv4Addr::new(198, 51, 100, 7)).to_string(), expected);
        }
    }

    #[test]
    fn other_answers_give_no_prefix_and_many_give_few() {
        let others = ["192.0.0.170", "::ffff:192.0.0.170", "2001:db8::1", "64:ff9b::192.0.0.172"];
        assert!(prefixes_in(others.map(|ip| ip.parse().unwrap())).is_empty());
        let many = (0..99).map(|n| format!("2001:db8:{n}::192.0.0.171").parse().unwrap());
        assert_eq!(prefixes_in(many).len(), MAX_PREFIXES);
    }

    #[tokio::test]
    async fn a_prefix_is_kept_until_the_network_changes() {
        let (network, cache) = (Simulated::take().await, Cache(Mutex::new(None)));
        let prefixes = vec!["64:ff9b::/96".parse().unwrap()];
        cache.get(async { prefixes.clone() }).await;
        assert_eq!(cache.get(async { Vec::new() }).await, prefixes);
        network.change();
        assert!(cache.get(async { Vec::new() }).await.is_empty());
    }
}
