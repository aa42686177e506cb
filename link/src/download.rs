//! Fetching public files, such as releases, whose content the caller checks.

use std::io::Write;
use std::time::Duration;

use reqwest::redirect::Policy;
use url::Url;

use crate::http::CONNECT_TIMEOUT;
use crate::url::is_loopback;
use crate::{MasterUrl, tls};

const MAX_REDIRECTS: usize = 5;
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a file did not arrive.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct DownloadError(String);

/// Fetches one URL, and files that are named relative to it. It sends no credential.
#[derive(Debug, Clone)]
pub struct Downloader {
    base: Url,
    http: reqwest::Client,
}

impl Downloader {
    /// Prepares to fetch `url`, whose pin, if it has one, holds for every host that it leads to.
    pub fn new(url: &MasterUrl) -> Result<Self, DownloadError> {
        let (base, origin) = (url.base().clone(), url.base().clone());
        let redirects = Policy::custom(move |attempt| match check(&origin, attempt.url()) {
            Ok(()) if attempt.previous().len() <= MAX_REDIRECTS => attempt.follow(),
            Ok(()) => attempt.error("there are too many redirects"),
            Err(error) => attempt.error(error),
        });
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls::trusting(url.pin(), true).map_err(root_cause)?)
            .user_agent(concat!("wavry/", env!("CARGO_PKG_VERSION")))
            .redirect(redirects)
            .no_proxy()
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(STALL_TIMEOUT)
            .pool_max_idle_per_host(0)
            .build()
            .map_err(root_cause)?;
        Ok(Self { base, http })
    }

    /// Writes the file at `reference` to `sink`, and returns its length. An empty reference is
    /// the URL itself.
    pub async fn fetch(
        &self,
        reference: &str,
        max_bytes: u64,
        patience: Duration,
        sink: &mut impl Write,
    ) -> Result<u64, DownloadError> {
        let url = self.base.join(reference).map_err(root_cause)?;
        check(&self.base, &url)?;
        let mut response = self.http.get(url).timeout(patience).send().await.map_err(root_cause)?;
        if !response.status().is_success() {
            return Err(DownloadError(format!("the server answered {}", response.status())));
        }
        let mut length = 0;
        while let Some(chunk) = response.chunk().await.map_err(|error| {
            DownloadError(format!("it was cut short after {length} bytes: {}", root_cause(error)))
        })? {
            length += chunk.len() as u64;
            if length > max_bytes {
                return Err(DownloadError(format!("it is longer than {max_bytes} bytes")));
            }
            sink.write_all(&chunk).map_err(root_cause)?;
        }
        Ok(length)
    }
}

/// A server elsewhere must not be able to point requests at this machine's own plain services.
fn check(base: &Url, url: &Url) -> Result<(), DownloadError> {
    let local = [base, url].iter().all(|url| url.host().is_some_and(is_loopback));
    match url.scheme() {
        "https" => Ok(()),
        "http" if local => Ok(()),
        _ => Err(DownloadError("it leads to a URL that does not begin https://".into())),
    }
}

fn root_cause(error: impl std::error::Error) -> DownloadError {
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    DownloadError(cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_followed_only_from_loopback_to_loopback() {
        let follows = |from: &str, to: &str| check(&from.parse().unwrap(), &to.parse().unwrap());
        assert!(follows("http://localhost/a", "http://127.0.0.1/b").is_ok());
        assert!(follows("https://a.example", "https://b.example").is_ok());
        assert!(follows("https://a.example", "http://127.0.0.1").is_err());
        assert!(follows("http://localhost", "http://b.example").is_err());
    }
}
