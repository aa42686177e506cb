//! Asking an HTTP proxy for a tunnel, by CONNECT (RFC 9110).

use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::StatusCode;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Host;

use super::setting::Login;

const MAX_HEAD: usize = 16 << 10;

/// The inner error says what the proxy did instead. It quotes none of the proxy's own words.
pub(super) async fn ask(
    stream: &mut TcpStream,
    host: &Host,
    port: u16,
    login: Option<&Login>,
) -> io::Result<Result<(), String>> {
    stream.write_all(request(host, port, login).as_bytes()).await?;
    let mut head = Vec::new();
    // Byte by byte, since whatever follows the head is the caller's.
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        head.push(stream.read_u8().await?);
        if head.len() > MAX_HEAD {
            return Ok(Err("sent too long an answer".into()));
        }
        if !head.starts_with(b"HTTP/") && !b"HTTP/".starts_with(&head) {
            break;
        }
    }
    let code = head.split(u8::is_ascii_whitespace).nth(1);
    Ok(match code.and_then(|code| StatusCode::from_bytes(code).ok()) {
        Some(status) if status.is_success() => Ok(()),
        Some(status) => Err(refusal(status, port, login)),
        None => Err("does not speak HTTP".into()),
    })
}

fn request(host: &Host, port: u16, login: Option<&Login>) -> String {
    let mut request = format!("CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n");
    if let Some(Login { user, password }) = login {
        let basic = STANDARD.encode([&user[..], b":", password].concat());
        request += &format!("Proxy-Authorization: Basic {basic}\r\n");
    }
    request + "\r\n"
}

fn refusal(status: StatusCode, port: u16, login: Option<&Login>) -> String {
    match status.as_u16() {
        // tinyproxy answers a wrong password with 401.
        code @ (401 | 407) => format!("{} ({code})", Login::refusal(login)),
        403 => format!("does not allow that host, or port {port} (403)"),
        500.. => format!("could not connect ({status})"),
        _ => format!("answered {status}"),
    }
}
