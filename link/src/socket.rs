//! A WebSocket that carries JSON and notices when the master is gone.

use std::io::ErrorKind;
use std::time::Instant;

use futures_util::{SinkExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep_until, timeout};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::handshake::client::Request;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use wavry_protocol::Secret;
use wavry_protocol::api::Problem;
use wavry_protocol::signing::{Call, Proof};

use crate::error::{UPGRADE_BLOCKED, UPGRADE_DROPPED};
use crate::http::MAX_ANSWER;
use crate::liveness::Liveness;
use crate::network::Changes;
use crate::pool::USER_AGENT;
use crate::transport::{CONNECT_TIMEOUT, Transport};
use crate::{Link, LinkError};

/// An open WebSocket. After an error, open another.
#[derive(Debug)]
pub struct Socket {
    stream: WebSocketStream<Transport>,
    liveness: Liveness,
    changes: Changes,
}

impl Link {
    /// Opens a WebSocket with a bearer token.
    pub async fn socket(&self, path: &str, token: &Secret) -> Result<Socket, LinkError> {
        Socket::open(self, path, token, None, || None).await
    }

    /// Opens a WebSocket with a bearer token and the signature that `sign` makes.
    pub async fn signed_socket(
        &self,
        path: &str,
        token: &Secret,
        sign: impl FnOnce(Call<'_>) -> Proof,
    ) -> Result<Socket, LinkError> {
        let proof = sign(Call { method: "GET", target: path, body: &[] });
        Socket::open(self, path, token, Some(proof), || None).await
    }

    /// As [`Link::signed_socket`], but it may sign and try once more, to tell a proxy that breaks
    /// WebSockets from a passing fault.
    pub async fn signed_socket_with_retry(
        &self,
        path: &str,
        token: &Secret,
        sign: impl Fn(Call<'_>) -> Proof,
    ) -> Result<Socket, LinkError> {
        let sign = move || Some(sign(Call { method: "GET", target: path, body: &[] }));
        Socket::open(self, path, token, sign(), sign).await
    }
}

impl Socket {
    /// A master takes a signature once, so a second try has what `sign_again` makes. If that is
    /// `None` while there was a `proof`, there is no second try.
    async fn open(
        link: &Link,
        path: &str,
        token: &Secret,
        proof: Option<Proof>,
        sign_again: impl FnOnce() -> Option<Proof>,
    ) -> Result<Self, LinkError> {
        let first = match handshake(link, request(link, path, token, proof.as_ref())?).await? {
            Ok(socket) => return Ok(socket),
            Err(error) => error,
        };
        let (interference, error) = (proxy_interference(&first), failed(first));
        if error.code() == Some(UPGRADE_DROPPED) {
            return Err(LinkError::no_websockets(400, UPGRADE_DROPPED, "drops their headers"));
        }
        // A proxy whose master is away may do anything. So it is blamed only if a plain request
        // gets through, and it then does the same again.
        let is_there = async {
            timeout(CONNECT_TIMEOUT, link.examine()).await.is_ok_and(|it| it.outcome.is_ok())
        };
        let Some(interference) = interference else { return Err(error) };
        if !is_there.await {
            return Err(error);
        }
        let fresh = sign_again();
        if proof.is_some() && fresh.is_none() {
            return Err(error);
        }
        let request = request(link, path, token, fresh.as_ref())?;
        handshake(link, request).await?.map_err(|again| match proxy_interference(&again) {
            Some(same) if same == interference => LinkError::no_websockets(
                error.status().unwrap_or(502),
                UPGRADE_BLOCKED,
                &interference,
            ),
            _ => error,
        })
    }

    /// Sends one message.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<(), LinkError> {
        let text =
            serde_json::to_string(message).map_err(|error| LinkError::unreachable(&error))?;
        self.write(Message::text(text)).await
    }

    /// Waits for the next message. Meanwhile it answers pings, and sends its own when the master
    /// is quiet or the network changes. Cancelling it loses nothing.
    pub async fn recv<T: DeserializeOwned>(&mut self) -> Result<T, LinkError> {
        loop {
            let next = tokio::select! {
                // What has arrived is read first: it answers a ping, but says nothing of the
                // network after a change.
                biased;
                next = self.stream.next() => next,
                () = self.changes.changed() => {
                    self.liveness.network_changed(Instant::now());
                    continue;
                }
                () = sleep_until(self.liveness.due().into()) => {
                    if self.liveness.awaits_answer() {
                        return Err(silent());
                    }
                    self.write(Message::Ping(Default::default())).await?;
                    self.liveness.pinged(Instant::now());
                    continue;
                }
            };
            self.liveness = Liveness::heard(Instant::now());
            match next.transpose().map_err(failed)? {
                Some(Message::Text(text)) => {
                    return serde_json::from_str(&text)
                        .map_err(|error| LinkError::BadAnswer(error.to_string()));
                }
                Some(Message::Close(_)) | None => {
                    return Err(LinkError::Unreachable("it closed the connection".into()));
                }
                Some(_) => {}
            }
        }
    }

    async fn write(&mut self, message: Message) -> Result<(), LinkError> {
        let send = self.stream.send(message);
        timeout(CONNECT_TIMEOUT, send).await.map_err(|_| silent())?.map_err(failed)
    }
}

fn request(
    link: &Link,
    path: &str,
    token: &Secret,
    proof: Option<&Proof>,
) -> Result<Request, LinkError> {
    let url = link.url().join(path);
    let mut request = url.replacen("http", "ws", 1).into_client_request().map_err(failed)?;
    let headers = [
        ("authorization", format!("Bearer {}", token.expose())),
        ("user-agent", USER_AGENT.to_owned()),
    ];
    for (name, value) in headers.into_iter().chain(proof.into_iter().flat_map(Proof::headers)) {
        let value = value.parse().map_err(|error| LinkError::unreachable(&error))?;
        request.headers_mut().insert(name, value);
    }
    Ok(request)
}

/// The outer error is that time ran out.
async fn handshake(link: &Link, request: Request) -> Result<Result<Socket, Error>, LinkError> {
    let config =
        WebSocketConfig::default().read_buffer_size(4096).max_message_size(Some(MAX_ANSWER));
    let changes = Changes::watch();
    // Boxed, or every caller's future would keep room for it while the socket lasts.
    let connect = Box::pin(async {
        let transport = link.transport().await?;
        client_async_with_config(request, transport, Some(config)).await
    });
    let opened = timeout(CONNECT_TIMEOUT, connect).await.map_err(|_| silent())?;
    let liveness = Liveness::heard(Instant::now());
    Ok(opened.map(|(stream, _)| Socket { stream, liveness, changes }))
}

/// What was done to a handshake, if it is what a proxy that bars WebSockets would do.
fn proxy_interference(error: &Error) -> Option<String> {
    let broken_off = || "breaks off their handshake".to_owned();
    match error {
        Error::Http(response) => {
            let (status, body) = (response.status(), response.body().as_deref());
            let is_masters = serde_json::from_slice::<Problem>(body.unwrap_or_default()).is_ok();
            // More requests would not help a master that is away or busy.
            let is_away = matches!(status.as_u16(), 408 | 429 | 502..=504);
            (!is_masters && !is_away).then(|| format!("answers them with {status}"))
        }
        Error::Protocol(_) => Some(broken_off()),
        // Only its text tells this from an end during TLS's handshake, as at a master that is full.
        Error::Io(error) if error.kind() == ErrorKind::UnexpectedEof => {
            error.to_string().contains("close_notify").then(broken_off)
        }
        _ => None,
    }
}

fn silent() -> LinkError {
    LinkError::Unreachable("it did not answer in time".into())
}

fn failed(error: Error) -> LinkError {
    match error {
        Error::Http(response) => {
            let body = response.body().as_deref().unwrap_or_default();
            LinkError::refused(response.status(), response.headers(), body)
        }
        other => LinkError::unreachable(&other),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::net::TcpListener;

    use super::*;
    use crate::network::Simulated;

    #[tokio::test]
    async fn a_change_of_network_brings_a_ping_and_only_an_answer_keeps_the_socket() {
        let network = Simulated::take().await;
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (link, token) = (Link::new(url.parse().unwrap()).unwrap(), String::from("t").into());
        let accept = async { tokio_tungstenite::accept_async(listener.accept().await?.0).await };
        let (socket, master) = tokio::join!(link.socket("/", &token), accept);
        let (mut socket, mut master) = (socket.unwrap(), master.unwrap());

        network.change();
        let answer = async {
            assert!(master.next().await.unwrap().unwrap().is_ping());
            master.flush().await.unwrap();
        };
        // This outlasts the wait for an answer, and ends before silence alone brings a ping.
        let listen = timeout(Duration::from_secs(4), socket.recv::<()>());
        let (heard, answered) = tokio::join!(listen, timeout(CONNECT_TIMEOUT, answer));
        assert!(heard.is_err() && answered.is_ok(), "{heard:?}");

        network.change();
        let error = socket.recv::<()>().await.unwrap_err();
        assert!(error.to_string().contains("did not answer"), "{error}");
    }
}
