//! Which hosts are reached with no proxy.

use std::net::IpAddr;

use ipnet::IpNet;
use url::Host;

use crate::network::source_for;

/// Any address of its own counts, since `wavry up`'s relay may call its master at one.
pub(super) fn is_this_machine(host: &Host) -> bool {
    let is_own = |ip: IpAddr| {
        ip.is_loopback() || ip.is_unspecified() || source_for((ip, 9).into()) == Some(ip)
    };
    is_listed(host, "localhost") || address(host).is_some_and(is_own)
}

/// Whether `list`, in the form of `NO_PROXY`, covers `host`. No name is resolved to find out.
pub(super) fn is_listed(host: &Host, list: &str) -> bool {
    let covers = |entry: &str| match (host, address(host)) {
        _ if entry == "*" => true,
        (Host::Domain(name), _) => is_within(name, entry),
        (_, ip) => network(entry).zip(ip).is_some_and(|(network, ip)| network.contains(&ip)),
    };
    list.split([',', ' ', '\t']).filter(|entry| !entry.is_empty()).any(covers)
}

fn is_within(name: &str, domain: &str) -> bool {
    let domain = domain.trim_matches('.').to_ascii_lowercase();
    let rest = name.trim_end_matches('.').strip_suffix(&domain);
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

fn network(entry: &str) -> Option<IpNet> {
    let entry = entry.replace(['[', ']'], "");
    entry.parse().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)).ok()
}

fn address(host: &Host) -> Option<IpAddr> {
    match *host {
        Host::Domain(_) => None,
        Host::Ipv4(ip) => Some(ip.into()),
        Host::Ipv6(ip) => Some(ip.to_canonical()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_covers_domains_addresses_and_networks() {
        let list = "A.example, .b.example.,,. 10.1.2.3/8,192.0.2.7,2001:db8::/48,[fd00::1],0.2.8";
        let covered = |host| is_listed(&Host::parse(host).unwrap(), list);
        for host in
            "a.example x.A.example. b.example 10.9.9.9 192.0.2.7 [2001:db8::5] [fd00::1]".split(' ')
        {
            assert!(covered(host), "{host}");
        }
        for host in "ba.example example a.example.org 11.0.0.1 192.0.2.8 [2001:db8:1::5]".split(' ')
        {
            assert!(!covered(host), "{host}");
            assert!(is_listed(&Host::parse(host).unwrap(), "*"));
        }
    }
}
