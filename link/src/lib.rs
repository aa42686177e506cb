//! How relays, clients and the command line reach a master: its URL and certificate pin, JSON
//! requests, WebSockets, and back-off for when it is away.
//!
//! Only what `wavry-client` exports from this crate is stable.

mod backoff;
pub mod dial;
mod download;
mod error;
mod examine;
mod http;
mod liveness;
pub mod network;
mod pool;
mod socket;
pub mod tcp;
mod tls;
mod transport;
mod url;

pub use backoff::Backoff;
pub use download::{DownloadError, Downloader};
pub use error::LinkError;
pub use examine::Examination;
pub use http::{Link, Request};
pub use socket::Socket;
pub use tls::{ServerCheck, TlsFault, client_provider, crypto_provider};
pub use url::{CertificatePin, MasterUrl, UrlError};
