//! A look at a master, for a program that must say what is wrong.

use std::error::Error;
use std::io;

use rustls::{AlertDescription, CertificateError};
use wavry_protocol::api::KEY_DOCUMENT_PATH;
use wavry_protocol::{KeyDocument, Timestamp};

use crate::http::read;
use crate::tls::WRONG_PIN;
use crate::{Link, LinkError};

/// What one request with no token showed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Examination {
    /// Whether a master answered.
    pub outcome: Result<(), LinkError>,
    /// Why TLS failed, if it did.
    pub tls_fault: Option<TlsFault>,
    /// The server's certificate in DER, if it was accepted.
    pub certificate: Option<Vec<u8>>,
    /// The server's clock, rounded down to a second.
    pub time: Option<Timestamp>,
}

/// Why a server was not taken for the master.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsFault {
    /// Its key is not the one that the URL pins.
    WrongPin,
    /// No authority that this machine trusts vouches for it.
    Untrusted,
    /// Its certificate is for another name.
    WrongName,
    /// By this machine's clock, its certificate has expired.
    Expired,
    /// By this machine's clock, its certificate is not yet valid.
    NotYetValid,
    /// It does not speak TLS.
    NotTls,
    /// It has no version of TLS, cipher, curve or kind of key that this program has.
    NothingInCommon,
}

impl Link {
    /// Fetches the key document, which neither a lockdown nor a rate limit holds back.
    pub async fn examine(&self) -> Examination {
        match self.get(KEY_DOCUMENT_PATH).builder.send().await {
            Ok(response) => {
                let tls = response.extensions().get::<reqwest::tls::TlsInfo>();
                let date = response.headers().get(reqwest::header::DATE);
                let time = date.and_then(|it| httpdate::parse_http_date(it.to_str().ok()?).ok());
                Examination {
                    tls_fault: None,
                    certificate: tls.and_then(|tls| tls.peer_certificate()).map(Vec::from),
                    time: time.map(Into::into),
                    outcome: read::<KeyDocument>(response).await.map(drop),
                }
            }
            Err(error) => Examination {
                outcome: Err(LinkError::unreachable(&error)),
                tls_fault: tls_fault(&error),
                certificate: None,
                time: None,
            },
        }
    }
}

pub(crate) fn tls_fault(mut error: &(dyn Error + 'static)) -> Option<TlsFault> {
    use CertificateError::*;

    while !error.is::<rustls::Error>() {
        // An `io::Error` leaves what it wraps out of the chain of sources.
        error = match error.downcast_ref::<io::Error>() {
            Some(wrapper) => wrapper.get_ref()?,
            None => error.source()?,
        };
    }
    Some(match error.downcast_ref()? {
        rustls::Error::General(text) if text == WRONG_PIN => TlsFault::WrongPin,
        rustls::Error::InvalidMessage(_) => TlsFault::NotTls,
        rustls::Error::PeerIncompatible(_)
        | rustls::Error::AlertReceived(
            AlertDescription::HandshakeFailure
            | AlertDescription::InsufficientSecurity
            | AlertDescription::ProtocolVersion,
        ) => TlsFault::NothingInCommon,
        rustls::Error::InvalidCertificate(fault) => match fault {
            Expired | ExpiredContext { .. } => TlsFault::Expired,
            NotValidYet | NotValidYetContext { .. } => TlsFault::NotYetValid,
            NotValidForName | NotValidForNameContext { .. } => TlsFault::WrongName,
            _ => TlsFault::Untrusted,
        },
        _ => return None,
    })
}
