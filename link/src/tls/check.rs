//! Deciding whether a server is the one that was meant.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{
    WantsClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};

use super::{client_provider, p521};
use crate::CertificatePin;

pub(super) const WRONG_PIN: &str = "its certificate does not match the URL's pin";

/// What a server's certificate must show.
#[derive(Debug)]
#[non_exhaustive]
pub enum ServerCheck {
    /// This key, whatever its names and dates.
    Pin(CertificatePin),
    /// That one of these authorities vouches for it, under the name that was called.
    IssuerAndName(RootCertStore),
    /// That one of these authorities vouches for it, under any name.
    Issuer(RootCertStore),
    /// Nothing, so the connection is safe only from those who merely listen.
    Nothing,
}

impl ServerCheck {
    /// The usual check, by the authorities that this machine trusts.
    pub fn system() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self::IssuerAndName(roots)
    }

    /// Begins the configuration of a client that makes this check.
    pub fn client(self) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, Error> {
        Ok(ClientConfig::builder_with_provider(Arc::new(client_provider()))
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self)))
    }
}

impl ServerCertVerifier for ServerCheck {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self {
            Self::Pin(pin) if CertificatePin::of(certificate) != Some(*pin) => {
                return Err(Error::General(WRONG_PIN.into()));
            }
            Self::Pin(_) | Self::Nothing => {}
            Self::Issuer(roots) => verify_issuer(certificate, intermediates, roots, now)?,
            Self::IssuerAndName(roots) => {
                verify_issuer(certificate, intermediates, roots, now)?;
                verify_server_name(&certificate.try_into()?, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &p521::with_ring())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &p521::with_ring())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        p521::with_ring().supported_schemes()
    }
}

/// `openssl req -x509` marks a self-signed certificate as an authority's, and webpki lets no
/// server use such a one. Like OpenSSL, this takes it if it is itself among the roots.
fn verify_issuer(
    certificate: &CertificateDer<'_>,
    intermediates: &[CertificateDer<'_>],
    roots: &RootCertStore,
    now: UnixTime,
) -> Result<(), Error> {
    let (parsed, algorithms) = (ParsedCertificate::try_from(certificate)?, p521::with_ring().all);
    match verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, algorithms)
    {
        // webpki has checked the dates by then.
        Err(Error::InvalidCertificate(CertificateError::Other(other)))
            if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) =>
        {
            let is_root = webpki::anchor_from_trusted_cert(certificate)
                .is_ok_and(|it| it.name_constraints.is_none() && roots.roots.contains(&it));
            if is_root { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
        }
        verdict => verdict,
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, GeneralSubtree, IsCa, NameConstraints};
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use rustls::version::{TLS12, TLS13};
    use rustls::{ClientConnection, ServerConfig, ServerConnection};

    use super::*;

    fn authority(change: impl FnOnce(&mut CertificateParams)) -> CertificateDer<'static> {
        let mut params = CertificateParams::new(["a.example".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        change(&mut params);
        params.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().into()
    }

    fn takes(root: &CertificateDer<'_>, served: &CertificateDer<'_>, name: &str) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add(root.clone()).unwrap();
        let (check, name) = (ServerCheck::IssuerAndName(roots), name.try_into().unwrap());
        check.verify_server_cert(served, &[], &name, &[], UnixTime::now()).is_ok()
    }

    #[test]
    fn a_root_may_serve_as_itself_within_its_names_and_dates() {
        let root = authority(|_| {});
        assert!(takes(&root, &root, "a.example"));
        assert!(!takes(&root, &root, "b.example"));
        assert!(!takes(&root, &authority(|_| {}), "a.example"));
        let expired = authority(|it| it.not_after = rcgen::date_time_ymd(2001, 1, 1));
        let constrained = authority(|it| {
            let permitted_subtrees = vec![GeneralSubtree::DnsName("b.example".into())];
            it.name_constraints =
                Some(NameConstraints { permitted_subtrees, excluded_subtrees: Vec::new() });
        });
        assert!([expired, constrained].iter().all(|it| !takes(it, it, "a.example")));
    }

    /// How a handshake ends for a client that makes `check`.
    fn handshake(check: ServerCheck, server: ServerConfig) -> Result<(), Error> {
        let client = Arc::new(check.client()?.with_no_client_auth());
        let mut client = ClientConnection::new(client, "a.example".try_into().unwrap())?;
        let mut server = ServerConnection::new(Arc::new(server))?;
        while client.is_handshaking() {
            let (mut up, mut down) = (Vec::new(), Vec::new());
            client.write_tls(&mut up).unwrap();
            server.read_tls(&mut &up[..]).unwrap();
            server.process_new_packets().unwrap();
            assert_ne!(server.write_tls(&mut down).unwrap(), 0);
            client.read_tls(&mut &down[..]).unwrap();
            client.process_new_packets()?;
        }
        Ok(())
    }

    #[test]
    fn the_right_certificate_is_refused_from_a_server_that_lacks_its_key() {
        let made = rcgen::generate_simple_self_signed(["a.example".to_owned()]).unwrap();
        let (certificate, other) = (made.cert.der(), rcgen::KeyPair::generate().unwrap());
        let mut roots = RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let refused = Err(CertificateError::BadSignature.into());
        for version in [&TLS12, &TLS13] {
            for (key, outcome) in [(&made.signing_key, Ok(())), (&other, refused.clone())] {
                for check in [
                    ServerCheck::Pin(CertificatePin::of(certificate).unwrap()),
                    ServerCheck::IssuerAndName(roots.clone()),
                    ServerCheck::Issuer(roots.clone()),
                    ServerCheck::Nothing,
                ] {
                    let provider = crate::crypto_provider();
                    let key = key.serialize_der().try_into().unwrap();
                    let key = provider.key_provider.load_private_key(key).unwrap();
                    let served = CertifiedKey::new(vec![certificate.clone()], key);
                    let server = ServerConfig::builder_with_provider(provider)
                        .with_protocol_versions(&[version])
                        .unwrap()
                        .with_no_client_auth()
                        .with_cert_resolver(Arc::new(SingleCertAndKey::from(served)));
                    assert_eq!(handshake(check, server), outcome, "{version:?}");
                }
            }
        }
    }
}
