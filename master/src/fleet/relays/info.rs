//! Checking what a relay says of itself, since it is passed on to clients and shown to admins.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;

use serde::Deserialize;
use wavry_protocol::api::{Fallbacks, RelayInfo};

use crate::base::error::ApiError;
use crate::base::names::is_word;

pub(super) const MAX_ADDRESSES: usize = 8;

/// What a registration or a heartbeat says besides the fields of its type.
#[derive(Deserialize)]
pub(crate) struct FallbacksMember {
    fallbacks: Option<Fallbacks>,
}

/// Checks `info`, and fills in the addresses that leave their host to the master.
pub(crate) fn check_info(mut info: RelayInfo, seen: IpAddr) -> Result<RelayInfo, ApiError> {
    if !(1..=MAX_ADDRESSES).contains(&info.addresses.len()) {
        return Err(invalid(format!("a relay advertises 1 to {MAX_ADDRESSES} addresses")));
    }
    info.addresses = complete("address", &info.addresses, |it| resolve(it, seen))?;
    if !info.region.iter().chain([&info.version]).all(|text| is_word(text, 64, " ._+-")) {
        let rule = "a region or version is 1 to 64 ASCII letters, digits, spaces and `._+-`";
        return Err(invalid(rule.to_owned()));
    }
    Ok(info)
}

/// Does the same for a relay's fallbacks.
pub(crate) fn check_fallbacks(
    member: FallbacksMember,
    seen: IpAddr,
) -> Result<Fallbacks, ApiError> {
    let mut fallbacks = member.fallbacks.unwrap_or_default();
    if fallbacks.tcp.len().max(fallbacks.local.len()) > MAX_ADDRESSES {
        let rule = format!("a relay advertises at most {MAX_ADDRESSES} fallbacks of each kind");
        return Err(invalid(rule));
    }
    fallbacks.tcp = complete("TCP address", &fallbacks.tcp, |it| match it {
        Fallbacks::MASTER => Some(it.to_owned()),
        _ => resolve(it, seen),
    })?;
    fallbacks.local = complete("local address", &fallbacks.local, |it| resolve(it, seen))?;
    Ok(fallbacks)
}

/// Each of `addresses` as `resolve` has it, once.
fn complete(
    kind: &str,
    addresses: &[String],
    resolve: impl Fn(&str) -> Option<String>,
) -> Result<Vec<String>, ApiError> {
    let mut completed = Vec::new();
    for (n, address) in (1..).zip(addresses) {
        let address = resolve(address).ok_or_else(|| {
            invalid(format!("{kind} {n} is not `:PORT`, or `HOST:PORT` with a single host"))
        })?;
        if !completed.contains(&address) {
            completed.push(address);
        }
    }
    Ok(completed)
}

fn invalid(detail: String) -> ApiError {
    ApiError::new(400, "invalid_relay_info", detail)
}

fn resolve(address: &str, seen: IpAddr) -> Option<String> {
    let (host, port) = address.rsplit_once(':')?;
    let port = port.parse::<NonZeroU16>().ok()?.get();
    let ip = match address.parse::<SocketAddr>() {
        Ok(address) => address.ip().to_canonical(),
        // The relay shares the master's machine, which each client knows by a name of its own.
        Err(_) if host.is_empty() && seen.is_loopback() => return Some(format!(":{port}")),
        Err(_) if host.is_empty() => seen,
        Err(_) => return is_dns_name(host).then(|| format!("{}:{port}", host.to_lowercase())),
    };
    let broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
    (!ip.is_unspecified() && !ip.is_multicast() && !broadcast)
        .then(|| SocketAddr::new(ip, port).to_string())
}

fn is_dns_name(host: &str) -> bool {
    let mut labels = host.strip_suffix('.').unwrap_or(host).split('.');
    // Resolvers read `0` or `0xe0000001` as an address, which would go around the checks above.
    let numeric = |label: &str| {
        label.bytes().all(|b| b.is_ascii_digit()) || label.to_ascii_lowercase().starts_with("0x")
    };
    host.len() <= 253
        && !labels.clone().next_back().is_some_and(numeric)
        && labels.all(|label| is_word(label, 63, "-_") && !label.starts_with('-'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_takes_the_address_that_the_master_sees() {
        for (seen, resolved) in
            [("192.0.2.1", "192.0.2.1:9"), ("2001:db8::1", "[2001:db8::1]:9"), ("::1", ":9")]
        {
            assert_eq!(resolve(":9", seen.parse().unwrap()).unwrap(), resolved);
        }
    }

    #[test]
    fn an_address_names_one_host_and_a_port() {
        let resolve = |address| resolve(address, [192, 0, 2, 1].into());
        assert_eq!(resolve("Relay.Example:9").unwrap(), "relay.example:9");
        assert_eq!(resolve("[::ffff:192.0.2.7]:9").unwrap(), "192.0.2.7:9");
        for bad in [
            "",
            ":",
            ":0",
            "a",
            "a:65536",
            "0.0.0.0:9",
            "[::]:9",
            "224.0.0.1:9",
            "[ff02::1]:9",
            "255.255.255.255:9",
            "0:9",
            "0xe0000001:9",
            "::1:9",
            "a b:9",
            "a..b:9",
            "a\n:9",
            "-a:9",
        ] {
            assert_eq!(resolve(bad), None, "{bad:?}");
        }
    }
}
