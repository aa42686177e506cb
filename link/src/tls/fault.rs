//! Telling from an error why TLS failed.

use std::error::Error;
use std::io;

use rustls::{AlertDescription, CertificateError};

use super::check::WRONG_PIN;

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
