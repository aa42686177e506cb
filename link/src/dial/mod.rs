//! Reaching a host from whatever network this machine is on.

mod direct;
mod nat64;
mod proxy;
mod race;

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::net::TcpStream;
use url::Host;

pub use self::direct::resolve;
pub use self::nat64::nat64_prefix;
use self::proxy::Proxy;
use crate::network::Changes;

/// Whether a connection heeds the proxy variables.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Proxies {
    Heeded,
    Ignored,
}

/// Whether `host` is on a private network that this machine is on too.
pub async fn is_nearby(host: &str) -> bool {
    let is_private = |address: &SocketAddr| match address.ip().to_canonical() {
        IpAddr::V4(ip) => ip.is_private() || ip.is_link_local() || ip.is_loopback(),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local() || ip.is_loopback(),
    };
    !is_proxied(host)
        && resolve(&format!("{host}:9")).await.is_ok_and(|it| it.iter().any(is_private))
}

/// Whether connections to `host` go through a proxy, or fail because its setting cannot be used.
pub fn is_proxied(host: &str) -> bool {
    parse(host).is_ok_and(|host| !matches!(Proxy::for_host(&host), Ok(None)))
}

/// The proxy for `host`, in words that name its variable and not its password.
pub fn proxy_for(host: &str) -> io::Result<Option<String>> {
    Ok(Proxy::for_host(&parse(host)?)?.map(|proxy| proxy.to_string()))
}

/// Connects to `host`, which has brackets if it is an IPv6 address. A proxy's refusal has the
/// kind `PermissionDenied`.
pub(crate) async fn connect(host: &str, port: u16, proxies: Proxies) -> io::Result<TcpStream> {
    let host = parse(host)?;
    let proxy = if proxies == Proxies::Heeded { Proxy::for_host(&host)? } else { None };
    let attempt = || async {
        match &proxy {
            Some(proxy) => proxy.connect(&host, port).await,
            None => direct::connect(&host, port).await,
        }
    };
    // A change may strand the first attempt or may not concern it, so another runs beside it.
    let mut changes = Changes::watch();
    let after_a_change = async {
        changes.changed().await;
        loop {
            tokio::select! {
                Ok(stream) = attempt() => return stream,
                () = changes.changed() => {}
            }
        }
    };
    tokio::select! {
        connected = attempt() => connected,
        stream = after_a_change => Ok(stream),
    }
}

/// A relay's name comes from a stranger, and goes into a request to the proxy.
fn parse(host: &str) -> io::Result<Host> {
    Host::parse(host).map_err(|error| {
        io::Error::new(io::ErrorKind::InvalidInput, format!("its host is malformed: {error}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_host_that_could_add_lines_to_a_request_is_never_dialled() {
        for host in ["localhost\r\nx: y", "localhost x", "localhost%0a", "a@localhost", ""] {
            let error = connect(host, 1, Proxies::Heeded).await.unwrap_err();
            assert!(error.to_string().contains("malformed"), "{host:?}: {error}");
        }
    }
}
