//! Deciding whether a server is the master.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::ring::kx_group;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::{CertificatePin, MasterUrl};

pub(crate) const WRONG_PIN: &str = "its certificate does not match the URL's pin";

/// The one TLS provider in the workspace: *ring*, which Noise needs too. It offers no
/// post-quantum key exchange, and rustls marks it deprecated for that reason alone.
#[allow(deprecated)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    // A rustls server takes P-384 whenever both ends have it, and that is too slow for every host
    // to return at once after a restart.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1];
    Arc::new(CryptoProvider { kx_groups, ..rustls::crypto::ring::default_provider() })
}

/// Trusts the URL's pin alone if it has one, and otherwise the system's authorities.
pub(crate) fn client_config(url: &MasterUrl) -> Result<ClientConfig, Error> {
    trusting(url.pin(), url.is_tls())
}

/// Trusts `pin` alone, or with none the system's authorities, if they are wanted.
pub(crate) fn trusting(
    pin: Option<CertificatePin>,
    authorities: bool,
) -> Result<ClientConfig, Error> {
    let provider = crypto_provider();
    let algorithms = provider.signature_verification_algorithms;
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = match pin {
        Some(pin) => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Pinned { pin, algorithms })),
        None => {
            let mut roots = RootCertStore::empty();
            if authorities {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            builder.with_root_certificates(roots)
        }
    };
    Ok(builder.with_no_client_auth())
}

#[derive(Debug)]
struct Pinned {
    pin: CertificatePin,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if CertificatePin::of(certificate) != Some(self.pin) {
            return Err(Error::General(WRONG_PIN.into()));
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rustls::NamedGroup;

    #[test]
    fn only_cheap_key_exchanges_are_offered_or_taken() {
        let groups: Vec<_> =
            super::crypto_provider().kx_groups.iter().map(|it| it.name()).collect();
        assert_eq!(groups, [NamedGroup::X25519, NamedGroup::secp256r1]);
    }
}
