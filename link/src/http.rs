//! JSON requests.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::Method;
use hyper::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::{Position, Url};
use wavry_protocol::Secret;
use wavry_protocol::signing::{Call, Proof};

use crate::dial::Proxies;
use crate::pool::{self, Answer, Pool};
use crate::transport::Transport;
use crate::{LinkError, MasterUrl, tls};

/// Room for a revocation list of 300,000 sessions.
pub(crate) const MAX_ANSWER: usize = 32 << 20;
/// Longer than the master waits for a host's consent.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Shorter than the master keeps an idle connection, so that no request races its closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// A way to one master. Clones share its connections. It follows no redirect, which would send a
/// password somewhere that the user did not name.
#[derive(Debug, Clone)]
pub struct Link {
    url: MasterUrl,
    pool: Pool,
    tls: Arc<rustls::ClientConfig>,
    proxies: Proxies,
}

impl Link {
    /// Prepares to reach `url`, without connecting yet.
    pub fn new(url: MasterUrl) -> Result<Self, LinkError> {
        Self::with(url, Proxies::Heeded)
    }

    /// As [`Link::new`], for a caller whose own address the master must see.
    pub fn without_proxy(url: MasterUrl) -> Result<Self, LinkError> {
        Self::with(url, Proxies::Ignored)
    }

    fn with(url: MasterUrl, proxies: Proxies) -> Result<Self, LinkError> {
        let tls = tls::client_config(&url).map_err(|error| LinkError::unreachable(&error))?;
        let tls = Arc::new(tls);
        Ok(Self { url, pool: Pool::new(tls.clone(), IDLE_TIMEOUT, proxies), tls, proxies })
    }

    /// A connection of its own, for a WebSocket.
    pub(crate) async fn transport(&self) -> std::io::Result<Transport> {
        let tls = self.url.is_tls().then(|| self.tls.clone());
        Transport::open(self.url.host(), self.url.port(), tls, self.proxies).await
    }

    /// The master's URL.
    pub fn url(&self) -> &MasterUrl {
        &self.url
    }

    /// Begins a GET of `path`, which starts with a slash.
    pub fn get(&self, path: &str) -> Request {
        self.request(Method::GET, path)
    }

    /// Begins a POST.
    pub fn post(&self, path: &str) -> Request {
        self.request(Method::POST, path)
    }

    /// Begins a DELETE.
    pub fn delete(&self, path: &str) -> Request {
        self.request(Method::DELETE, path)
    }

    fn request(&self, method: Method, path: &str) -> Request {
        let url = Url::parse(&self.url.join(path)).map_err(io::Error::other);
        let base_len = self.url.join("").len();
        let target = url.as_ref().ok().and_then(|url| url[..Position::AfterQuery].get(base_len..));
        Request {
            pool: self.pool.clone(),
            target: target.unwrap_or("/").to_owned(),
            built: url.and_then(|url| pool::request(method, &url)),
        }
    }
}

/// A request that has not been sent.
#[must_use]
pub struct Request {
    pool: Pool,
    /// What follows the master's URL in its own.
    target: String,
    /// One that cannot be built fails when it is sent.
    built: io::Result<hyper::Request<Bytes>>,
}

impl Request {
    /// Adds a bearer token.
    pub fn bearer(self, token: &Secret) -> Self {
        self.credential("authorization", &format!("Bearer {}", token.expose()))
    }

    /// Adds a JSON body.
    pub fn json(self, body: &impl Serialize) -> Self {
        self.edit(|request| {
            *request.body_mut() = serde_json::to_vec(body)?.into();
            let json = HeaderValue::from_static("application/json");
            request.headers_mut().insert(CONTENT_TYPE, json);
            Ok(())
        })
    }

    /// Adds the signature that `sign` makes, if it makes one. The body must be there already.
    pub fn signed(self, sign: impl FnOnce(Call<'_>) -> Option<Proof>) -> Self {
        let Ok(built) = &self.built else { return self };
        let proof = sign(Call {
            method: built.method().as_str(),
            target: &self.target,
            body: built.body(),
        });
        let headers = proof.iter().flat_map(Proof::headers);
        headers.fold(self, |request, (name, value)| request.credential(name, &value))
    }

    /// Sends it and reads the answer. An answer with no body reads as `()`.
    pub async fn send<T: DeserializeOwned>(self) -> Result<T, LinkError> {
        read(self.begin().await.map_err(|error| LinkError::unreachable(&error))?).await
    }

    /// Sends it, and waits for the answer's head.
    pub(crate) async fn begin(self) -> io::Result<Answer> {
        let mut request = self.built?;
        // hyper would state no length, and some balancers refuse that with 411.
        if request.method() == Method::POST && request.body().is_empty() {
            request.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        self.pool.send(request, REQUEST_TIMEOUT).await
    }

    fn credential(self, name: &str, value: &str) -> Self {
        self.edit(|request| {
            let name = HeaderName::try_from(name).map_err(io::Error::other)?;
            let mut value = HeaderValue::try_from(value).map_err(io::Error::other)?;
            value.set_sensitive(true);
            request.headers_mut().append(name, value);
            Ok(())
        })
    }

    fn edit(self, edit: impl FnOnce(&mut hyper::Request<Bytes>) -> io::Result<()>) -> Self {
        let built = self.built.and_then(|mut request| edit(&mut request).map(|()| request));
        Self { built, ..self }
    }
}

pub(crate) async fn read<T: DeserializeOwned>(mut answer: Answer) -> Result<T, LinkError> {
    let mut body = Vec::new();
    while let Some(chunk) = answer.chunk().await.map_err(|error| LinkError::unreachable(&error))? {
        if body.len() + chunk.len() > MAX_ANSWER {
            return Err(LinkError::BadAnswer(format!("it is over {MAX_ANSWER} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    if !answer.head.status.is_success() {
        return Err(LinkError::refused(answer.head.status, &answer.head.headers, &body));
    }
    serde_json::from_slice(if body.is_empty() { b"null" } else { &body })
        .map_err(|error| LinkError::BadAnswer(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_does_not_show_its_token_when_it_is_printed() {
        let link = Link::new("http://127.0.0.1:9".parse().unwrap()).unwrap();
        let request = link.get("/v1/me").bearer(&"sesame".to_owned().into());
        let printed = format!("{:?}", request.built.unwrap());
        assert!(printed.contains("authorization") && !printed.contains("sesame"), "{printed}");
    }
}
