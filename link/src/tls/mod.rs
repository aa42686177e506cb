//! TLS: what is offered, and how a server is judged.

mod check;
mod fault;
mod p521;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::kx_group;
use rustls::{ClientConfig, Error, RootCertStore};

pub use self::check::ServerCheck;
pub use self::fault::TlsFault;
pub(crate) use self::fault::tls_fault;
use crate::{CertificatePin, MasterUrl};

/// The provider for Wavry's own servers: *ring*, which Noise needs too. It offers no
/// post-quantum key exchange, and rustls marks it deprecated for that reason alone.
#[allow(deprecated)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    // A rustls server takes P-384 whenever both ends have it, and that is too slow for every host
    // to return at once after a restart.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1];
    Arc::new(CryptoProvider { kx_groups, ..rustls::crypto::ring::default_provider() })
}

/// The provider for calling any server. The dear curves come last, for those that take no other.
pub fn client_provider() -> CryptoProvider {
    let mut provider = Arc::unwrap_or_clone(crypto_provider());
    provider.kx_groups.extend([kx_group::SECP384R1, &p521::KeyExchange]);
    provider.signature_verification_algorithms = p521::with_ring();
    provider
}

/// Trusts the URL's pin alone if it has one, and otherwise the system's authorities.
pub(crate) fn client_config(url: &MasterUrl) -> Result<ClientConfig, Error> {
    let mut config = trusting(url.pin(), url.is_tls())?;
    if let Some(pin) = url.pin() {
        // A server that knows none of the protocols offered may refuse the call.
        config.alpn_protocols = vec![b"http/1.1".to_vec(), pin.alpn_protocol()];
    }
    Ok(config)
}

/// Trusts `pin` alone, or with none the system's authorities, if they are wanted.
pub(crate) fn trusting(
    pin: Option<CertificatePin>,
    authorities: bool,
) -> Result<ClientConfig, Error> {
    let check = match pin {
        Some(pin) => ServerCheck::Pin(pin),
        None if authorities => ServerCheck::system(),
        None => ServerCheck::IssuerAndName(RootCertStore::empty()),
    };
    Ok(check.client()?.with_no_client_auth())
}

#[cfg(test)]
mod tests {
    use rustls::NamedGroup::{X25519, secp256r1, secp384r1, secp521r1};

    use super::*;

    #[test]
    fn servers_take_only_cheap_key_exchanges_and_clients_offer_those_first() {
        let groups =
            |it: &CryptoProvider| it.kx_groups.iter().map(|it| it.name()).collect::<Vec<_>>();
        assert_eq!(groups(&crypto_provider()), [X25519, secp256r1]);
        assert_eq!(groups(&client_provider()), [X25519, secp256r1, secp384r1, secp521r1]);
    }
}
