//! A WebSocket that carries JSON and notices when the master is gone.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{
    Connector, MaybeTlsStream, WebSocketStream, connect_async_tls_with_config,
};
use wavry_protocol::Secret;
use wavry_protocol::signing::Proof;

use crate::LinkError;
use crate::http::{CONNECT_TIMEOUT, MAX_ANSWER, USER_AGENT};

/// The master pings every 25 s.
const SILENCE: Duration = Duration::from_secs(60);

/// An open WebSocket. After an error, open another.
#[derive(Debug)]
pub struct Socket {
    stream: WebSocketStream<MaybeTlsStream<TcpStream>>,
    heard: Instant,
}

impl Socket {
    pub(crate) async fn open(
        url: &str,
        token: &Secret,
        proof: Option<Proof>,
        tls: Arc<rustls::ClientConfig>,
    ) -> Result<Self, LinkError> {
        let mut request = url.replacen("http", "ws", 1).into_client_request().map_err(failed)?;
        let headers = [
            ("authorization", format!("Bearer {}", token.expose())),
            ("user-agent", USER_AGENT.to_owned()),
        ];
        for (name, value) in headers.into_iter().chain(proof.iter().flat_map(Proof::headers)) {
            let value = value.parse().map_err(|error| LinkError::unreachable(&error))?;
            request.headers_mut().insert(name, value);
        }
        let config =
            WebSocketConfig::default().read_buffer_size(4096).max_message_size(Some(MAX_ANSWER));
        let connect = connect_async_tls_with_config(
            request,
            Some(config),
            true,
            Some(Connector::Rustls(tls)),
        );
        let (stream, _) =
            timeout(CONNECT_TIMEOUT, connect).await.map_err(|_| silent())?.map_err(failed)?;
        Ok(Self { stream, heard: Instant::now() })
    }

    /// Sends one message.
    pub async fn send(&mut self, message: &impl Serialize) -> Result<(), LinkError> {
        let text =
            serde_json::to_string(message).map_err(|error| LinkError::unreachable(&error))?;
        let send = self.stream.send(Message::text(text));
        timeout(CONNECT_TIMEOUT, send).await.map_err(|_| silent())?.map_err(failed)
    }

    /// Waits for the next message, answering pings meanwhile. Cancelling it loses nothing.
    pub async fn recv<T: DeserializeOwned>(&mut self) -> Result<T, LinkError> {
        loop {
            let next =
                timeout_at(self.heard + SILENCE, self.stream.next()).await.map_err(|_| silent())?;
            self.heard = Instant::now();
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
