//! The relay's own TCP ports.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use wavry_link::crypto_provider;
use wavry_link::tcp::Connection;

use super::gateway::Gateway;

const BACKLOG: i32 = 1024;
/// What the kernel holds for a peer that acknowledges what it has not read.
#[cfg(target_os = "linux")]
const UNSENT: u32 = 64 << 10;

pub(crate) struct Listener {
    socket: TcpListener,
    tls: TlsAcceptor,
}

impl Listener {
    pub(crate) fn open(listen: &[SocketAddr]) -> Result<Vec<Self>> {
        let open = |&address: &SocketAddr| {
            // `[::]` takes IPv4 as well, unless IPv4 is given an address of its own on that port.
            let only_v6 =
                listen.iter().any(|other| other.is_ipv4() && other.port() == address.port());
            let socket = match bind(address, only_v6) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && address.ip().is_unspecified()
                        && !only_v6 =>
                {
                    bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), false)
                }
                result => result,
            };
            let socket =
                socket.with_context(|| format!("cannot listen on TCP {address} (tcp_listen)"))?;
            Ok(Self { socket, tls: tls()? })
        };
        listen.iter().map(open).collect()
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub(crate) async fn run(self, gateway: Arc<Gateway>) -> Infallible {
        loop {
            let Ok((stream, peer)) = self.socket.accept().await else {
                // Usually the process is out of descriptors, which retrying at once would not cure.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            // Only a connection that is gone already refuses this.
            let _ = stream.set_nodelay(true);
            let tls = self.tls.clone();
            gateway.serve(peer.ip(), stream, async move |stream| {
                Connection::accept(Box::new(tls.accept(stream).await?)).await
            });
            // Those that have given way close before many more are accepted.
            tokio::task::yield_now().await;
        }
    }
}

fn bind(address: SocketAddr, only_v6: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.set_reuse_address(true)?;
    // Connections inherit it.
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(UNSENT)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// No peer checks the certificate, since the binding proves the relay. So it is made afresh.
fn tls() -> Result<TlsAcceptor> {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let certificate = rcgen::CertificateParams::new(["wavry-relay".into()])?.self_signed(&pair)?;
    let key = PrivatePkcs8KeyDer::from(pair.serialize_der());
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key.into())?;
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}
