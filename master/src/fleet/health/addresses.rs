//! Turning what a relay advertises into places that the master may send to.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{UdpSocket, lookup_host};
use tokio::time::timeout;

use crate::base::settings::Settings;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PER_NAME: usize = 4;

/// A place to send to. What is known of one kind says nothing of the other at the same address.
#[derive(Clone, Copy)]
pub(super) enum Port {
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

/// Where `address` leads, leaving out what this machine has no route to. It is empty if the name
/// does not resolve, or if any of it is forbidden.
pub(super) async fn resolve(
    settings: &Settings,
    address: &str,
    enrolled: bool,
) -> io::Result<Vec<SocketAddr>> {
    let mut found: Vec<_> = match address.strip_prefix(':') {
        Some(port) => {
            port.parse().map(|port| (own_ip(settings), port).into()).into_iter().collect()
        }
        None => match timeout(LOOKUP_TIMEOUT, lookup_host(address)).await {
            Ok(Ok(found)) => {
                found.map(|to| SocketAddr::new(to.ip().to_canonical(), to.port())).collect()
            }
            _ => Vec::new(),
        },
    };
    found.dedup();
    let trusted = enrolled || serves_only_this_machine(settings);
    found.truncate(MAX_PER_NAME);
    if !found.iter().all(|to| is_allowed(to.ip(), trusted)) {
        return Ok(Vec::new());
    }
    let mut routed = Vec::new();
    for to in found {
        match socket(to).await {
            Ok(_) => routed.push(to),
            Err(error) if is_scarcity(&error) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(routed)
}

/// A socket that talks with `to` alone. Making it sends nothing.
pub(super) async fn socket(to: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(to).await?;
    Ok(socket)
}

/// Running out of sockets or memory is the master's trouble, and no evidence about a relay.
pub(super) fn is_scarcity(error: &io::Error) -> bool {
    use rustix::io::Errno;
    let scarce = [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM, Errno::ADDRINUSE];
    Errno::from_io_error(error).is_some_and(|errno| scarce.contains(&errno))
}

fn own_ip(settings: &Settings) -> IpAddr {
    Some(settings.listen.ip())
        .filter(|ip| !ip.is_unspecified())
        .unwrap_or(Ipv4Addr::LOCALHOST.into())
}

/// A master behind a proxy listens on loopback too, and strangers reach it.
fn serves_only_this_machine(settings: &Settings) -> bool {
    settings.listen.ip().is_loopback()
        && settings.public_url.is_none()
        && settings.trusted_proxies.is_empty()
}

fn is_allowed(ip: IpAddr, trusted: bool) -> bool {
    let many = ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST;
    !many && (trusted || is_public(ip))
}

fn is_public(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            // "This network", carriers' NAT, protocol assignments, benchmarks, and the reserved.
            let special = matches!(
                ip.octets(),
                [0, ..]
                    | [100, 64..=127, ..]
                    | [192, 0, 0, _]
                    | [198, 18..=19, ..]
                    | [240..=255, ..]
            );
            !(special || ip.is_private() || ip.is_loopback() || ip.is_link_local())
        }
        // Global unicast, but for Teredo and 6to4, which wrap an IPv4 address of any kind.
        IpAddr::V6(ip) => match ip.segments() {
            [0x2001, 0, ..] | [0x2002, ..] => false,
            [first, ..] => first >> 13 == 1,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_relay_may_name_an_inner_address_and_none_a_group() {
        for (addresses, expected) in [
            ("192.0.2.1 100.128.0.1 2001:db8::1", [true, true]),
            ("127.0.0.2 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1", [false, true]),
            ("0.0.0.1 ::1 fe80::1 fd00::1 64:ff9b::a00:1 2002:a00:1::1 ::a00:1", [false, true]),
            ("0.0.0.0 :: 224.0.0.1 ff02::1 255.255.255.255", [false, false]),
        ] {
            for ip in addresses.split(' ') {
                let allowed = [false, true].map(|trusted| is_allowed(ip.parse().unwrap(), trusted));
                assert_eq!(allowed, expected, "{ip}");
            }
        }
    }
}
