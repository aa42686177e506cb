//! QUIC's limits, and its TLS.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ClientConfig, ServerConfig, TransportConfig};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::version::TLS13;
use wavry_link::{ServerCheck, crypto_provider};

use super::congestion::ProbingCubic;
use super::{Failure, broken};

/// How many streams each end may have open. QUIC hands back the places of finished ones an eighth
/// at a time, so only seven eighths are sure to be there.
pub(crate) const MAX_STREAMS: u16 = 1536;
pub(super) const NAME: &str = "wavry";
const ALPN: &[u8] = b"wavry-streams-1";

/// The least that QUIC allows. The session splits a packet that its path cannot carry.
const MTU: u16 = 1200;
/// Enough for 100 Mbit/s over a round trip of 160 ms.
const STREAM_WINDOW: u32 = 2 << 20;
/// So it takes 64 streams that nobody reads to hold up the others.
const RECEIVE_WINDOW: u32 = 64 * STREAM_WINDOW;
const SEND_WINDOW: u64 = 16 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(2);

pub(super) fn server() -> Result<ServerConfig, Failure> {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(broken)?;
    let names = rcgen::CertificateParams::new([NAME.into()]).map_err(broken)?;
    let certificate = names.self_signed(&pair).map_err(broken)?;
    let key = PrivatePkcs8KeyDer::from(pair.serialize_der());
    let mut tls = rustls::ServerConfig::builder_with_provider(crypto_provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(broken)?
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key.into())
        .map_err(broken)?;
    (tls.alpn_protocols, tls.send_tls13_tickets) = (vec![ALPN.to_vec()], 0);
    let tls = QuicServerConfig::try_from(tls).map_err(broken)?;
    let mut config = ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport()).migration(false).max_incoming(1);
    Ok(config)
}

pub(super) fn client() -> Result<ClientConfig, Failure> {
    // Any certificate will do: only the device that the Noise handshake proved can have sent it.
    let mut tls = rustls::ClientConfig::builder_with_provider(crypto_provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(broken)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(ServerCheck::Nothing))
        .with_no_client_auth();
    tls.alpn_protocols = vec![ALPN.to_vec()];
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(broken)?));
    config.transport_config(transport());
    Ok(config)
}

fn transport() -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(RECEIVE_WINDOW.into())
        .send_window(SEND_WINDOW)
        .initial_mtu(MTU)
        .mtu_discovery_config(None)
        // It is the session that decides when the other end has gone.
        .max_idle_timeout(None)
        .keep_alive_interval(Some(KEEP_ALIVE))
        .congestion_controller_factory(Arc::new(ProbingCubic));
    Arc::new(config)
}
