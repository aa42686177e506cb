//! A look at a master, for a program that must say what is wrong.

use hyper::header::DATE;
use wavry_protocol::api::KEY_DOCUMENT_PATH;
use wavry_protocol::{KeyDocument, Timestamp};

use crate::http::read;
use crate::tls::{TlsFault, tls_fault};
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

impl Link {
    /// Fetches the key document, which neither a lockdown nor a rate limit holds back.
    pub async fn examine(&self) -> Examination {
        match self.get(KEY_DOCUMENT_PATH).begin().await {
            Ok(answer) => {
                let date = answer.head.headers.get(DATE);
                let time = date.and_then(|it| httpdate::parse_http_date(it.to_str().ok()?).ok());
                Examination {
                    tls_fault: None,
                    certificate: answer.certificate().map(Vec::from),
                    time: time.map(Into::into),
                    outcome: read::<KeyDocument>(answer).await.map(drop),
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
