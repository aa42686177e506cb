//! JSON requests.

use std::sync::Arc;
use std::time::Duration;

use reqwest::Method;
use reqwest::header::CONTENT_LENGTH;
use serde::Serialize;
use serde::de::DeserializeOwned;
use wavry_protocol::Secret;
use wavry_protocol::signing::{Call, Proof};

use crate::{LinkError, MasterUrl, tls};

pub(crate) const USER_AGENT: &str = concat!("wavry/", env!("CARGO_PKG_VERSION"));
/// Room for a revocation list of 300,000 sessions.
pub(crate) const MAX_ANSWER: usize = 32 << 20;
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the master waits for a host's consent.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// Shorter than the master keeps an idle connection, so that no request races its closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// A way to one master. Clones share its connections.
#[derive(Debug, Clone)]
pub struct Link {
    url: MasterUrl,
    http: reqwest::Client,
    pub(crate) tls: Arc<rustls::ClientConfig>,
}

impl Link {
    /// Prepares to reach `url`, without connecting yet.
    pub fn new(url: MasterUrl) -> Result<Self, LinkError> {
        let tls = tls::client_config(&url).map_err(|error| LinkError::unreachable(&error))?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.clone())
            .tls_info(true)
            .user_agent(USER_AGENT)
            // Either would send a password somewhere that the user did not name.
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(REQUEST_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()
            .map_err(|error| LinkError::unreachable(&error))?;
        Ok(Self { url, http, tls: Arc::new(tls) })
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
        let builder = self.http.request(method, self.url.join(path));
        Request { builder, base_len: self.url.join("").len() }
    }
}

/// A request that has not been sent.
#[must_use]
pub struct Request {
    pub(crate) builder: reqwest::RequestBuilder,
    /// How much of its URL is the master's.
    base_len: usize,
}

impl Request {
    /// Adds a bearer token.
    pub fn bearer(self, token: &Secret) -> Self {
        Self { builder: self.builder.bearer_auth(token.expose()), ..self }
    }

    /// Adds a JSON body.
    pub fn json(self, body: &impl Serialize) -> Self {
        Self { builder: self.builder.json(body), ..self }
    }

    /// Adds the signature that `sign` makes, if it makes one. The body must be there already.
    pub fn signed(self, sign: impl FnOnce(Call<'_>) -> Option<Proof>) -> Self {
        // One that cannot be built fails when it is sent.
        let Some(Ok(built)) = self.builder.try_clone().map(|copy| copy.build()) else {
            return self;
        };
        let proof = sign(Call {
            method: built.method().as_str(),
            target: built.url()[..url::Position::AfterQuery].get(self.base_len..).unwrap_or("/"),
            body: built.body().and_then(reqwest::Body::as_bytes).unwrap_or_default(),
        });
        let headers = proof.iter().flat_map(Proof::headers);
        Self {
            builder: headers.fold(self.builder, |it, (name, value)| it.header(name, value)),
            ..self
        }
    }

    /// Sends it and reads the answer. An answer with no body reads as `()`.
    pub async fn send<T: DeserializeOwned>(self) -> Result<T, LinkError> {
        let unreachable = |error| LinkError::unreachable(&error);
        let (client, request) = self.builder.build_split();
        let mut request = request.map_err(unreachable)?;
        // hyper would state no length, and some balancers refuse that with 411.
        if request.method() == Method::POST && request.body().is_none() {
            request.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        read(client.execute(request).await.map_err(unreachable)?).await
    }
}

pub(crate) async fn read<T: DeserializeOwned>(
    mut response: reqwest::Response,
) -> Result<T, LinkError> {
    let unreachable = |error| LinkError::unreachable(&error);
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
        if body.len() + chunk.len() > MAX_ANSWER {
            return Err(LinkError::BadAnswer(format!("it is over {MAX_ANSWER} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    if !response.status().is_success() {
        return Err(LinkError::refused(response.status(), response.headers(), &body));
    }
    serde_json::from_slice(if body.is_empty() { b"null" } else { &body })
        .map_err(|error| LinkError::BadAnswer(error.to_string()))
}
