//! How the master is reached: with which certificate, if any, and by which URL.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use wavry_link::{CertificatePin, MasterUrl};
use wavry_service::files::read_text;

use crate::Settings;
use crate::keys::OwnCertificate;

pub(crate) struct Endpoint {
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) url: MasterUrl,
    pub(crate) local_url: MasterUrl,
}

impl Endpoint {
    pub(crate) fn new(
        settings: &Settings,
        bound: SocketAddr,
        own: &OwnCertificate,
    ) -> Result<Self> {
        let behind_proxy = !settings.trusted_proxies.is_empty();
        let (tls, pin) = match (&settings.tls_cert, &settings.tls_key) {
            (Some(chain), Some(key)) => acceptor(&read_text(chain)?, &read_text(key)?)
                .with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))
                .map(Some)?,
            (None, None) if behind_proxy || bound.ip().to_canonical().is_loopback() => None,
            (None, None) => Some(
                acceptor(&own.chain, own.key.expose())
                    .context("cannot use the master's own certificate")?,
            ),
            _ => bail!("give both tls_cert and tls_key, or neither"),
        }
        .unzip();

        let direct = |ip: IpAddr| {
            let address = SocketAddr::new(ip.to_canonical(), bound.port());
            match pin {
                Some(pin) => format!("https://{address}/#pin={pin}").parse().ok(),
                None => format!("http://{address}").parse().ok(),
            }
        };
        let public_url = match (&settings.public_url, pin) {
            // No authority vouches for the master's own certificate, so users need its pin.
            (Some(url), Some(pin)) if settings.tls_cert.is_none() && url.pin().is_none() => {
                Some(format!("{url}#pin={pin}").parse().context("public_url")?)
            }
            (url, _) => url.clone(),
        };
        let local_url: MasterUrl = direct(local_ip(bound.ip()))
            .or_else(|| public_url.clone())
            .context("behind a proxy, give its URL as public_url")?;
        let url = public_url
            .or_else(|| direct(outward_ip(bound.ip())?))
            .unwrap_or_else(|| local_url.clone());
        Ok(Self { tls, url, local_url })
    }
}

fn acceptor(chain: &str, key: &str) -> Result<(TlsAcceptor, CertificatePin)> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(chain.as_bytes())
        .collect::<Result<_, _>>()
        .context("the certificate is not PEM")?;
    let pin = chain.first().and_then(|leaf| CertificatePin::of(leaf));
    let pin = pin.context("found no X.509 certificate in PEM")?;
    // The parser's own error may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
    let config = ServerConfig::builder_with_provider(wavry_link::crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key.context("found no unencrypted private key in PEM")?)?;
    Ok((Arc::new(config).into(), pin))
}

fn local_ip(bound: IpAddr) -> IpAddr {
    match bound {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    }
}

/// The machine's address that others most likely reach: public IPv4, private IPv4, then IPv6.
fn outward_ip(bound: IpAddr) -> Option<IpAddr> {
    if !bound.is_unspecified() {
        return Some(bound);
    }
    if_addrs::get_if_addrs()
        .ok()?
        .iter()
        .filter(|interface| !interface.is_loopback() && !interface.is_link_local())
        .map(|interface| interface.ip())
        .filter(|ip| ip.is_ipv4() || bound.is_ipv6())
        .min_by_key(|ip| match ip {
            IpAddr::V4(ip) => u8::from(ip.is_private()),
            IpAddr::V6(_) => 2,
        })
}
