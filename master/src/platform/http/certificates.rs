//! The certificates that the master serves.
//!
//! A renewal may change the key of the admin's certificate, so no URL can pin that one. The
//! master's own lasting certificate is therefore served too, to callers who ask for it by its pin.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::ServerConfig;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use wavry_link::{CertificatePin, ServerCheck, crypto_provider};

#[derive(Debug)]
pub(super) struct Certificate {
    key: Arc<CertifiedKey>,
    pub(super) pin: CertificatePin,
}

#[derive(Debug)]
pub(super) struct Certificates {
    pub(super) own: Certificate,
    pub(super) admins: Option<Certificate>,
}

impl Certificate {
    pub(super) fn from_pem(chain: &str, key: &str) -> Result<Self> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain.as_bytes())
            .collect::<Result<_, _>>()
            .context("the certificate is not PEM")?;
        let pin = chain.first().and_then(|leaf| CertificatePin::of(leaf));
        let pin = pin.context("found no X.509 certificate in PEM")?;
        // The parser's own error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
        let key = key.context("found no unencrypted private key in PEM")?;
        Ok(Self { key: CertifiedKey::from_der(chain, key, &crypto_provider())?.into(), pin })
    }

    /// A host under which it passes `check`: `address`, or else the first of its names that
    /// `leads_there`.
    pub(super) fn trusted_host(
        &self,
        address: IpAddr,
        check: &ServerCheck,
        leads_there: impl Fn(&str) -> bool,
    ) -> Option<ServerName<'_>> {
        let (leaf, intermediates) = self.key.cert.split_first()?;
        let parsed = webpki::EndEntityCert::try_from(leaf).ok()?;
        let names = parsed
            .valid_dns_names()
            .filter(|name| (*name == "localhost") == address.is_loopback())
            // A wildcard is no host's name.
            .filter_map(|name| ServerName::try_from(name).ok());
        let passes = |host: &ServerName<'_>| {
            check.verify_server_cert(leaf, intermediates, host, &[], UnixTime::now()).is_ok()
        };
        let mut names = names.filter(passes).filter(|name| leads_there(&name.to_str()));
        Some(address.into()).filter(passes).or_else(|| names.next()).map(|host| host.to_owned())
    }
}

impl Certificates {
    /// The one for callers who ask for none.
    pub(super) fn usual(&self) -> &Certificate {
        self.admins.as_ref().unwrap_or(&self.own)
    }

    pub(super) fn acceptor(self) -> Result<TlsAcceptor> {
        let config = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(self));
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let own = self.own.pin.alpn_protocol();
        let wants_own = hello.alpn().is_some_and(|mut offered| offered.any(|it| it == own));
        Some(if wants_own { &self.own } else { self.usual() }.key.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_needs_no_pin_only_under_a_name_that_is_vouched_for() {
        let host = |names: &str, address: &str, trusted: bool| {
            let names: Vec<_> = names.split(' ').map(str::to_owned).collect();
            let made = rcgen::generate_simple_self_signed(names).unwrap();
            let mut roots = rustls::RootCertStore::empty();
            roots.add_parsable_certificates(trusted.then(|| made.cert.der().clone()));
            let served = Certificate::from_pem(&made.cert.pem(), &made.signing_key.serialize_pem());
            let (served, check) = (served.unwrap(), ServerCheck::IssuerAndName(roots));
            let leads_there = |name: &str| name != "other.example.com";
            served
                .trusted_host(address.parse().unwrap(), &check, leads_there)
                .map(|it| it.to_str().into_owned())
        };
        let all = "*.example.com localhost other.example.com example.com 192.0.2.1";
        assert_eq!(host(all, "192.0.2.1", true).unwrap(), "192.0.2.1");
        assert_eq!(host(all, "192.0.2.2", true).unwrap(), "example.com");
        assert_eq!(host(all, "127.0.0.1", true).unwrap(), "localhost");
        assert_eq!(host(all, "192.0.2.1", false), None);
        assert_eq!(host("example.com", "127.0.0.1", true), None);
        assert_eq!(host("other.example.com", "192.0.2.1", true), None);
        assert_eq!(host("*.example.com", "192.0.2.1", true), None);
    }
}
