//! The master's address.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};
use url::{Host, Url};

/// Text is not a usable master URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UrlError(&'static str);

/// The SHA-256 of a certificate's SubjectPublicKeyInfo, so it outlasts a renewal with the same key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CertificatePin([u8; 32]);

impl CertificatePin {
    /// The pin of a DER certificate, or `None` if it cannot be read.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let certificate = certificate.into();
        let parsed = rustls::server::ParsedCertificate::try_from(&certificate).ok()?;
        Some(Self(Sha256::digest(parsed.subject_public_key_info()).into()))
    }

    /// What a caller lists in TLS's ALPN to ask for the certificate with this pin, since a master
    /// may have two. It only chooses: the caller checks the whole pin.
    pub fn alpn_protocol(&self) -> Vec<u8> {
        format!("wavry-pin-{}", hex::encode(&self.0[..4])).into_bytes()
    }
}

impl fmt::Display for CertificatePin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Where a master is: `https://HOST[:PORT][/PREFIX][#pin=HEX]`, or `http://` on loopback.
#[derive(Debug, Clone, Eq)]
pub struct MasterUrl {
    base: Url,
    pin: Option<CertificatePin>,
}

impl MasterUrl {
    /// The host's name or address, with brackets around IPv6.
    pub fn host(&self) -> &str {
        self.base.host_str().unwrap_or_default()
    }

    /// The pin that stands in for a certificate authority.
    pub fn pin(&self) -> Option<CertificatePin> {
        self.pin
    }

    /// Whether it names this machine.
    pub fn is_loopback(&self) -> bool {
        self.base.host().is_some_and(is_loopback)
    }

    pub(crate) fn base(&self) -> &Url {
        &self.base
    }

    pub(crate) fn port(&self) -> u16 {
        self.base.port_or_known_default().unwrap_or_default()
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.base.scheme() == "https"
    }

    pub(crate) fn join(&self, path: &str) -> String {
        format!("{}{path}", self.base.as_str().trim_end_matches('/'))
    }
}

/// Two are equal if they are written out alike, which is how they are stored. So a last slash
/// makes no difference.
impl PartialEq for MasterUrl {
    fn eq(&self, other: &Self) -> bool {
        self.pin == other.pin && self.join("") == other.join("")
    }
}

impl FromStr for MasterUrl {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        const FORM: UrlError = UrlError("expected a URL such as https://HOST:PORT");
        let mut base = Url::parse(text.trim()).map_err(|_| FORM)?;
        let pin = base.fragment().map(parse_pin).transpose()?;
        base.set_fragment(None);
        if base.query().is_some() || base.password().is_some() || !base.username().is_empty() {
            return Err(UrlError("the URL takes no query, user name or password"));
        }
        let loopback = is_loopback(base.host().ok_or(FORM)?);
        match base.scheme() {
            "https" => Ok(Self { base, pin }),
            "http" if pin.is_some() => Err(UrlError("a URL with a pin must begin https://")),
            "http" if loopback => Ok(Self { base, pin }),
            "http" => Err(UrlError(
                "http:// would show passwords and tokens to the network; use https://",
            )),
            _ => Err(FORM),
        }
    }
}

pub(crate) fn is_loopback(host: Host<&str>) -> bool {
    match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(ip) => ip.is_loopback(),
        Host::Ipv6(ip) => ip.to_canonical().is_loopback(),
    }
}

fn parse_pin(fragment: &str) -> Result<CertificatePin, UrlError> {
    let mut pin = [0; 32];
    fragment
        .strip_prefix("pin=")
        .and_then(|digits| hex::decode_to_slice(digits, &mut pin).ok())
        .map(|()| CertificatePin(pin))
        .ok_or(UrlError("after `#` expected `pin=` and 64 hexadecimal digits"))
}

impl fmt::Display for MasterUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.pin {
            Some(pin) => write!(f, "{}#pin={pin}", self.join("/")),
            None => f.write_str(&self.join("")),
        }
    }
}

impl serde::Serialize for MasterUrl {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for MasterUrl {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_only() {
        for text in ["http://127.0.0.2:1", "http://localhost", "http://[::1]:1"] {
            assert_eq!(text.parse::<MasterUrl>().unwrap().to_string(), text);
        }
        for text in ["http://192.0.2.1", "http://localhost.example", "http://[2001:db8::1]"] {
            assert!(text.parse::<MasterUrl>().unwrap_err().to_string().contains("https://"));
        }
    }

    #[test]
    fn pin_survives_a_round_trip_and_stays_out_of_requests() {
        let text = format!("https://master.example:7443/wavry/#pin={}", "ab".repeat(32));
        let url: MasterUrl = text.parse().unwrap();
        assert_eq!(url.to_string(), text);
        assert_eq!(url.join("/v1/me"), "https://master.example:7443/wavry/v1/me");
    }

    #[test]
    fn a_url_equals_its_stored_form_and_no_other_masters() {
        let url = |text: &str| text.parse::<MasterUrl>().unwrap();
        let (plain, pinned) = (
            "https://a.example/wavry/",
            format!("https://a.example/wavry#pin={}", "ab".repeat(32)),
        );
        for text in [plain, &pinned] {
            assert_eq!(url(&url(text).to_string()), url(text));
        }
        for other in ["https://a.example/", "https://b.example/wavry/", &pinned] {
            assert_ne!(url(other), url(plain));
        }
    }

    #[test]
    fn a_pin_that_would_not_be_checked_is_refused() {
        let plain = format!("http://localhost/#pin={}", "ab".repeat(32));
        for text in [&plain, "https://master.example/#pin=abcd", "https://master.example/#pim"] {
            assert!(text.parse::<MasterUrl>().is_err(), "{text}");
        }
    }
}
