//! Where a relay tells the master that it can be reached. The master completes a bare `:PORT` with
//! the address that it sees.

use std::net::SocketAddr;

use wavry_protocol::api::Fallbacks;

use crate::settings::{MAX_ADDRESSES, Settings};

/// Its UDP addresses, given those that were bound.
pub(crate) fn addresses(settings: &Settings, bound: &[SocketAddr]) -> Vec<String> {
    if settings.advertise.is_empty() { written(bound) } else { settings.advertise.clone() }
}

/// The other ways to it, given the addresses that were bound.
pub(crate) fn fallbacks(
    settings: &Settings,
    [udp, tcp]: [&[SocketAddr]; 2],
    is_proxied: bool,
) -> Fallbacks {
    let (mut fallbacks, advertised) = (Fallbacks::default(), addresses(settings, udp));
    fallbacks.tcp = tcp_addresses(settings, tcp);
    fallbacks.tcp.extend(settings.tcp_at_master.then(|| Fallbacks::MASTER.to_owned()));
    fallbacks.local = written(udp);
    fallbacks.local.retain(|it| !(advertised.contains(it) || is_proxied && is_bare(it)));
    fallbacks
}

/// Whether the master must see this relay's own address, and so not a proxy's.
pub(crate) fn needs_own_address(settings: &Settings) -> bool {
    let mut given = settings.advertise.iter().chain(&settings.tcp_advertise);
    settings.advertise.is_empty() || given.any(|it| is_bare(it))
}

fn tcp_addresses(settings: &Settings, bound: &[SocketAddr]) -> Vec<String> {
    if !settings.tcp_advertise.is_empty() {
        return settings.tcp_advertise.clone();
    }
    if settings.advertise.is_empty() {
        return written(bound);
    }
    // Whatever made the operator name the host for UDP, such as a NAT, holds for TCP too.
    let hosts = settings.advertise.iter().filter_map(|it| Some(it.rsplit_once(':')?.0));
    distinct(hosts.flat_map(|host| bound.iter().map(move |it| format!("{host}:{}", it.port()))))
}

fn written(bound: &[SocketAddr]) -> Vec<String> {
    distinct(bound.iter().map(|address| match address.ip().is_unspecified() {
        true => format!(":{}", address.port()),
        false => address.to_string(),
    }))
}

fn distinct(addresses: impl Iterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    for address in addresses {
        if kept.len() < MAX_ADDRESSES && !kept.contains(&address) {
            kept.push(address);
        }
    }
    kept
}

fn is_bare(address: &str) -> bool {
    address.starts_with(':')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advertising(udp: &str, tcp: &str) -> Settings {
        let [advertise, tcp_advertise] =
            [udp, tcp].map(|it| it.split_whitespace().map(String::from).collect());
        Settings { advertise, tcp_advertise, ..Settings::default() }
    }

    #[test]
    fn tcp_is_at_the_hosts_that_are_advertised_for_udp_unless_it_has_its_own() {
        let bound = ["0.0.0.0:443", "[::]:443"].map(|it| it.parse().unwrap());
        for (udp, tcp, expected, is_seen) in [
            ("", "", ":443", true),
            (":7444", "", ":443", true),
            (
                "a.example:1 [2001:db8::1]:1 a.example:2",
                "",
                "a.example:443 [2001:db8::1]:443",
                false,
            ),
            ("a.example:1", "b.example:80", "b.example:80", false),
            ("a.example:1", ":80", ":80", true),
        ] {
            let settings = advertising(udp, tcp);
            assert_eq!(fallbacks(&settings, [&[], &bound], false).tcp.join(" "), expected);
            assert_eq!(needs_own_address(&settings), is_seen, "{udp}, {tcp}");
        }
    }

    #[test]
    fn behind_a_proxy_no_local_address_is_left_for_the_master_to_complete() {
        let bound = ["[::]:7444", "10.0.0.5:7445"].map(|it| it.parse().unwrap());
        let settings = advertising("a.example:7444", "");
        let local = |is_proxied| fallbacks(&settings, [&bound, &[]], is_proxied).local.join(" ");
        assert_eq!([false, true].map(local), [":7444 10.0.0.5:7445", "10.0.0.5:7445"]);
    }
}
