//! How the master is reached: with which certificate, if any, and by which URL.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustls::pki_types::ServerName;
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};
use wavry_link::{CertificatePin, MasterUrl, ServerCheck};
use wavry_service::files::read_text;

use super::certificates::{Certificate, Certificates};
use crate::base::settings::Settings;
use crate::platform::keys::OwnCertificate;

/// For all of a certificate's names together. New connections wait for it during a reload.
const LOOKUP_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Endpoint {
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) url: MasterUrl,
    /// With the pin of the certificate that any caller is served just now.
    pub(crate) local_url: MasterUrl,
    pub(crate) lasting_local_url: MasterUrl,
    /// The master's address with its own certificate's pin, which needs no authority.
    pinned_url: Option<MasterUrl>,
    /// The pin of `tls_cert`.
    admins_pin: Option<CertificatePin>,
}

impl Endpoint {
    pub(crate) fn new(
        settings: &Settings,
        bound: SocketAddr,
        own: &OwnCertificate,
    ) -> Result<Self> {
        let certificates = certificates(settings, bound, own)?;
        let admins = certificates.as_ref().and_then(|it| it.admins.as_ref());
        let own_pin = certificates.as_ref().map(|it| it.own.pin);
        let at = |ip: IpAddr| SocketAddr::new(ip.to_canonical(), bound.port());
        let direct = |ip: IpAddr, pin: Option<CertificatePin>| match pin {
            Some(pin) => format!("https://{}/#pin={pin}", at(ip)).parse().ok(),
            None => format!("http://{}", at(ip)).parse().ok(),
        };
        let vouched_for = |ip: IpAddr| {
            let (admins, check) = (admins?, ServerCheck::system());
            let (ip, deadline) = (ip.to_canonical(), Instant::now() + LOOKUP_TIME);
            let authority =
                match admins.trusted_host(ip, &check, |it| resolves(it, ip, deadline))? {
                    ServerName::DnsName(name) => format!("{}:{}", name.as_ref(), bound.port()),
                    _ => at(ip).to_string(),
                };
            format!("https://{authority}").parse().ok()
        };
        let public_url = match (&settings.public_url, own_pin) {
            // No authority vouches for the master's own certificate, so users need its pin.
            (Some(url), Some(pin)) if admins.is_none() && url.pin().is_none() => {
                Some(format!("{url}#pin={pin}").parse().context("public_url")?)
            }
            (url, _) => url.clone(),
        };
        let local = |pin| -> Result<MasterUrl> {
            direct(local_ip(bound.ip()), pin)
                .or_else(|| public_url.clone())
                .context("behind a proxy, give its URL as public_url")
        };
        let local_url = local(certificates.as_ref().map(|it| it.usual().pin))?;
        let lasting_local_url = local(own_pin)?;
        let ip = outward_ip(bound.ip()).unwrap_or(local_ip(bound.ip()));
        let pinned_url = own_pin.and_then(|pin| direct(ip, Some(pin)));
        let url = public_url
            .or_else(|| vouched_for(ip))
            .or_else(|| direct(ip, own_pin))
            .unwrap_or_else(|| lasting_local_url.clone());
        let admins_pin = admins.map(|it| it.pin);
        let tls = certificates.map(Certificates::acceptor).transpose()?;
        Ok(Self { tls, url, local_url, lasting_local_url, pinned_url, admins_pin })
    }

    /// For those who cannot use the URL that is given out: who they are, and what they can use.
    pub(crate) fn other_url(&self) -> Option<String> {
        let (admins_pin, pinned) = (self.admins_pin?, self.pinned_url.as_ref()?);
        let repinned = |url: &MasterUrl| {
            let url = url.to_string();
            format!("{}#pin={admins_pin}", url.split('#').next().unwrap_or_default())
        };
        match self.url.pin() {
            None => Some(format!(
                "a device or relay that does not trust the authority of tls_cert needs {pinned} \
                 or, if it is of release 0.1.0 and until the key changes, {}",
                repinned(pinned)
            )),
            pin if pin == pinned.pin() => Some(format!(
                "devices and relays of release 0.1.0 cannot use the master's URL; until the key \
                 of tls_cert changes they can use {}",
                repinned(&self.url)
            )),
            Some(_) => None,
        }
    }

    /// Tells the admin of URLs that pin the key of `tls_cert`, now or as it was `before`.
    pub(crate) fn warn_of_pins(&self, before: Option<&Self>) {
        match self.other_url() {
            Some(advice) if self.url.pin().is_some() => warn!("{advice}"),
            Some(advice) => info!("{advice}"),
            None => {}
        }
        if self.admins_pin.is_some() && self.url.pin() == self.admins_pin {
            warn!(
                "public_url pins the key of tls_cert, so renew it with that key, or drop the pin"
            );
        }
        if let Some(old) = before.and_then(|it| it.admins_pin)
            && Some(old) != self.admins_pin
        {
            match self.url.pin() == Some(old) {
                true => warn!("public_url pins a key that is served no more; change it"),
                false => {
                    info!(url = %self.url, "the certificate has a new key; whoever pinned the old one needs this URL")
                }
            }
        }
    }
}

/// `None` if the master serves plain HTTP.
fn certificates(
    settings: &Settings,
    bound: SocketAddr,
    own: &OwnCertificate,
) -> Result<Option<Certificates>> {
    let behind_proxy = !settings.trusted_proxies.is_empty();
    let admins = match (&settings.tls_cert, &settings.tls_key) {
        (Some(chain), Some(key)) => Certificate::from_pem(&read_text(chain)?, &read_text(key)?)
            .with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))
            .map(Some)?,
        (None, None) if behind_proxy || bound.ip().to_canonical().is_loopback() => return Ok(None),
        (None, None) => None,
        _ => bail!("give both tls_cert and tls_key, or neither"),
    };
    let own = Certificate::from_pem(&own.chain, own.key.expose())
        .context("cannot use the master's own certificate")?;
    Ok(Some(Certificates { own, admins }))
}

/// Whether `name` is found by `deadline` to have `ip`, and no other address of that family.
fn resolves(name: &str, ip: IpAddr, deadline: Instant) -> bool {
    let Some(time) = deadline.checked_duration_since(Instant::now()) else { return false };
    let (name, (sender, answer)) = (name.to_owned(), mpsc::channel());
    // The system's resolver takes no time limit. If no thread starts, no answer comes.
    let _ =
        std::thread::Builder::new().spawn(move || sender.send((name, 0).to_socket_addrs()).ok());
    let Ok(Ok(found)) = answer.recv_timeout(time) else { return false };
    let mut found = found.map(|it| it.ip()).filter(|it| it.is_ipv4() == ip.is_ipv4());
    found.next() == Some(ip) && found.all(|it| it == ip)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_leads_only_to_its_own_address() {
        let deadline = Instant::now() + Duration::from_secs(120);
        assert!(resolves("localhost", [127, 0, 0, 1].into(), deadline));
        assert!(!resolves("localhost", [127, 0, 0, 2].into(), deadline));
    }
}
