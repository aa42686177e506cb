//! Fetching public files, such as releases, whose content the caller checks.

use std::io::Write;
use std::time::{Duration, Instant};

use hyper::Method;
use hyper::header::LOCATION;
use url::Url;

use crate::dial::Proxies;
use crate::pool::{self, Answer, Pool, within};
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
    pool: Pool,
}

impl Downloader {
    /// Prepares to fetch `url`, whose pin, if it has one, holds for every host that it leads to.
    pub fn new(url: &MasterUrl) -> Result<Self, DownloadError> {
        let tls = tls::trusting(url.pin(), true).map_err(root_cause)?;
        Ok(Self {
            base: url.base().clone(),
            pool: Pool::new(tls.into(), Duration::ZERO, Proxies::Heeded),
        })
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
        let mut answer = self.follow(reference, patience).await?;
        if !answer.head.status.is_success() {
            return Err(DownloadError(format!("the server answered {}", answer.head.status)));
        }
        let mut length = 0;
        while let Some(chunk) = within(STALL_TIMEOUT, answer.chunk()).await.map_err(|error| {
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

    /// The first answer that is no redirect.
    async fn follow(&self, reference: &str, patience: Duration) -> Result<Answer, DownloadError> {
        let (mut url, began) = (self.base.join(reference).map_err(root_cause)?, Instant::now());
        for _ in 0..=MAX_REDIRECTS {
            check(&self.base, &url)?;
            let request = pool::request(Method::GET, &url).map_err(root_cause)?;
            let sent = self.pool.send(request, patience.saturating_sub(began.elapsed()));
            let answer = within(STALL_TIMEOUT, sent).await.map_err(root_cause)?;
            let location = answer.head.headers.get(LOCATION);
            let next = location.and_then(|it| url.join(str::from_utf8(it.as_bytes()).ok()?).ok());
            match (answer.head.status.as_u16(), next) {
                (301..=303 | 307 | 308, Some(next)) => url = next,
                _ => return Ok(answer),
            }
        }
        Err(DownloadError("there are too many redirects".into()))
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
    use crate::pool::tests::serve;

    #[test]
    fn plain_http_is_followed_only_from_loopback_to_loopback() {
        let follows = |from: &str, to: &str| check(&from.parse().unwrap(), &to.parse().unwrap());
        assert!(follows("http://localhost/a", "http://127.0.0.1/b").is_ok());
        assert!(follows("https://a.example", "https://b.example").is_ok());
        assert!(follows("https://a.example", "http://127.0.0.1").is_err());
        assert!(follows("http://localhost", "http://b.example").is_err());
    }

    #[tokio::test]
    async fn redirects_are_counted_and_each_is_checked() {
        let (url, _) = serve(|path| match path[1..].parse::<usize>() {
            Ok(0) => "200 OK".into(),
            Ok(left) => format!("302 Found\r\nlocation: /{}#part", left - 1),
            Err(_) => "307 Elsewhere\r\nlocation: ftp://localhost/".into(),
        })
        .await;
        let downloader = Downloader::new(&url).unwrap();
        let fetch = async |path| {
            let fetched = downloader.fetch(path, 9, Duration::MAX, &mut Vec::new()).await;
            fetched.map_err(|error| error.to_string())
        };
        assert_eq!(fetch("/5").await, Ok(0));
        assert_eq!(fetch("/6").await.unwrap_err(), "there are too many redirects");
        assert!(fetch("/away").await.unwrap_err().contains("does not begin https://"));
    }
}
