//! Opening a connection, as a peer and as a relay. No step has a time limit of its own.

use std::io;
use std::net::SocketAddr;

use tokio_tungstenite::tungstenite::handshake::server::{ErrorResponse, Request};
use tokio_tungstenite::tungstenite::http::StatusCode;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::{WebSocketStream, accept_hdr_async_with_config, client_async_with_config};

use super::PATH;
use super::connection::{Connection, Stream, io_error};
use super::framing::MAX_MESSAGE;
use crate::dial::Proxies;
use crate::transport::Transport;
use crate::{Link, ServerCheck};

impl Connection {
    /// To a relay's own port, at `HOST:PORT`, through a proxy if one is set.
    pub async fn to_relay(address: &str) -> io::Result<Self> {
        at_own_port(address, Proxies::Heeded).await
    }

    /// To a relay's own port, at exactly this address.
    pub async fn to_address(address: SocketAddr) -> io::Result<Self> {
        at_own_port(&address.to_string(), Proxies::Ignored).await
    }

    /// To the relay that a master serves under its own URL.
    pub async fn to_master(link: &Link) -> io::Result<Self> {
        request(link.transport().await?, link.url().join(PATH).replacen("http", "ws", 1)).await
    }

    /// Answers a peer's request for the WebSocket.
    pub async fn accept(stream: Box<dyn Stream>) -> io::Result<Self> {
        #[allow(clippy::result_large_err, reason = "the callback's type is tungstenite's")]
        let check_path = |request: &Request, response| match request.uri().path() {
            PATH => Ok(response),
            _ => {
                let mut refusal = ErrorResponse::new(None);
                *refusal.status_mut() = StatusCode::NOT_FOUND;
                Err(refusal)
            }
        };
        let socket = accept_hdr_async_with_config(stream, check_path, Some(config())).await;
        socket.map(Self::new).map_err(io_error)
    }

    /// Takes over from an HTTP server that has answered the request itself.
    pub async fn upgraded(stream: Box<dyn Stream>) -> Self {
        Self::new(WebSocketStream::from_raw_socket(stream, Role::Server, Some(config())).await)
    }
}

/// Any certificate will do: TLS is there to pass firewalls, and the binding proves the relay.
async fn at_own_port(address: &str, proxies: Proxies) -> io::Result<Connection> {
    let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = parts.ok_or_else(|| io::Error::other("its address is not HOST:PORT"))?;
    let mut tls = ServerCheck::Nothing.client().map_err(io::Error::other)?.with_no_client_auth();
    tls.alpn_protocols = vec![b"http/1.1".to_vec()];
    let transport = Transport::open(host, port, Some(tls.into()), proxies).await?;
    request(transport, format!("wss://{address}{PATH}")).await
}

async fn request(transport: Transport, url: String) -> io::Result<Connection> {
    let stream: Box<dyn Stream> = Box::new(transport);
    let opened = client_async_with_config(url, stream, Some(config())).await;
    opened.map(|(socket, _)| Connection::new(socket)).map_err(io_error)
}

fn config() -> WebSocketConfig {
    WebSocketConfig::default()
        .read_buffer_size(MAX_MESSAGE)
        .write_buffer_size(0)
        // Pongs queue here when the other end sends pings and does not read.
        .max_write_buffer_size(2 * MAX_MESSAGE)
        .max_frame_size(Some(MAX_MESSAGE))
        .max_message_size(Some(MAX_MESSAGE))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::SinkExt;
    use rustls::ServerConfig;
    use tokio::net::TcpListener;
    use tokio_rustls::TlsAcceptor;
    use tokio_tungstenite::client_async;
    use tokio_tungstenite::tungstenite::Message;

    use super::*;
    use crate::{CertificatePin, crypto_provider};

    async fn first_message(path: &str, message: Message) -> io::Result<()> {
        let (near, far) = tokio::io::duplex(4 * MAX_MESSAGE);
        let url = format!("ws://relay{path}");
        let (client, server) =
            tokio::join!(client_async(url, near), Connection::accept(Box::new(far)));
        let (mut server, (mut client, _)) = (server?, client.unwrap());
        client.send(message).await.unwrap();
        server.recv().await.map(drop)
    }

    #[tokio::test]
    async fn a_relay_takes_only_binary_messages_of_a_bounded_size_at_its_path() {
        let records = |count| {
            let record = [&[3, 232][..], &[0; 1000]].concat();
            Message::binary([vec![0; 4], record.repeat(count)].concat())
        };
        assert!(first_message(PATH, records(16)).await.is_ok());
        assert!(first_message(PATH, records(17)).await.is_err());
        assert!(first_message(PATH, Message::text("\0\0\0\0")).await.is_err());
        assert!(first_message("/", records(1)).await.is_err());
    }

    #[tokio::test]
    async fn the_relay_under_a_masters_url_must_match_its_pin() {
        let [real, other] =
            [(); 2].map(|()| rcgen::generate_simple_self_signed(["master".into()]).unwrap());
        let tls = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![real.cert.der().clone()], real.signing_key.into());
        let tls = TlsAcceptor::from(Arc::new(tls.unwrap()));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        for (pinned, opens) in [(real.cert, true), (other.cert, false)] {
            let pin = CertificatePin::of(pinned.der()).unwrap();
            let url = format!("https://{}/#pin={pin}", listener.local_addr().unwrap());
            let link = Link::new(url.parse().unwrap()).unwrap();
            let serve = async {
                Connection::accept(Box::new(tls.accept(listener.accept().await?.0).await?)).await
            };
            let (peer, relay) = tokio::join!(Connection::to_master(&link), serve);
            assert_eq!([peer.is_ok(), relay.is_ok()], [opens; 2]);
        }
    }
}
