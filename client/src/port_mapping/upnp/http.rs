//! One HTTP request to the router. It follows no redirect, and uses no proxy.

use std::error::Error;
use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use url::{Host, Position, Url};

use crate::port_mapping::outcome::{Failure, Method};

const MAX_ANSWER: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

/// Gets `url`, or posts a SOAP `call` to it: an action and a body.
pub(super) async fn fetch(
    router: Ipv4Addr,
    url: &Url,
    call: Option<(String, String)>,
) -> Result<(StatusCode, String), Failure> {
    let failed = |why: &str| Failure::Refused(Method::Upnp, why.into());
    if url.scheme() != "http" || url.host() != Some(Host::Ipv4(router)) {
        return Err(failed("it points to another machine"));
    }
    match tokio::time::timeout(TIMEOUT, exchange(router, url, call)).await {
        Ok(answer) => answer.map_err(|_| failed("its answer could not be read")),
        Err(_) => Err(failed("it stopped answering")),
    }
}

async fn exchange(
    router: Ipv4Addr,
    url: &Url,
    call: Option<(String, String)>,
) -> Result<(StatusCode, String), Box<dyn Error + Send + Sync>> {
    let port = url.port().unwrap_or(80);
    let request = Request::builder()
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header("host", format!("{router}:{port}"))
        .header("connection", "close");
    let request = match call {
        None => request.body(Full::<Bytes>::default()),
        Some((action, body)) => request
            .method("POST")
            .header("content-type", "text/xml; charset=\"utf-8\"")
            .header("soapaction", action)
            .body(body.into()),
    }?;
    let tcp = TokioIo::new(TcpStream::connect((router, port)).await?);
    let (mut sender, connection) =
        http1::Builder::new().title_case_headers(true).handshake(tcp).await?;
    let answer = async move {
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER).collect().await?.to_bytes();
        Ok((head.status, String::from_utf8_lossy(&body).into_owned()))
    };
    // The connection ends once the answer has been read, or given up.
    tokio::join!(answer, connection).0
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_routers_answer_is_read_only_up_to_a_bound_and_only_over_http() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        for (scheme, len, is_read) in
            [("http", MAX_ANSWER, true), ("http", MAX_ANSWER + 1, false), ("ftp", 1, false)]
        {
            let serve = async {
                let (mut stream, _) = listener.accept().await.unwrap();
                assert!(stream.read(&mut [0; 1000]).await.unwrap() > 0);
                let answer =
                    format!("HTTP/1.1 200 OK\r\nContent-Length: {len}\r\n\r\n{}", "a".repeat(len));
                let _ = stream.write_all(answer.as_bytes()).await;
                std::future::pending().await
            };
            let url = format!("{scheme}://{address}/").parse().unwrap();
            let fetched = tokio::select! {
                fetched = fetch(Ipv4Addr::LOCALHOST, &url, None) => fetched,
                never = serve => never,
            };
            assert_eq!(fetched.is_ok(), is_read, "{scheme}, {len}");
        }
    }
}
