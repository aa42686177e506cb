//! Finding a host's addresses, and connecting with no proxy.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpStream, lookup_host};
use url::Host;

use super::{nat64, race};

/// The addresses of `HOST:PORT`. If no route leads to an IPv4 one and the network has NAT64, its
/// IPv6 form is among them too, at the front.
pub async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let found = look_up(address).await?;
    let mut addresses = nat64::translate(&found).await;
    addresses.retain(|address| !found.contains(address));
    addresses.extend(found);
    Ok(addresses)
}

/// The addresses that the system's resolver gives.
pub(super) async fn look_up(address: &str) -> io::Result<Vec<SocketAddr>> {
    let canonical = |mut address: SocketAddr| {
        address.set_ip(address.ip().to_canonical());
        address
    };
    Ok(lookup_host(address).await?.map(canonical).collect())
}

pub(super) async fn connect(host: &Host, port: u16) -> io::Result<TcpStream> {
    let addresses = resolve(&format!("{host}:{port}")).await?;
    let stream = race::first(addresses, TcpStream::connect).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}
