//! Connecting through the proxy that the environment names.

mod bypass;
mod http;
mod setting;
mod socks;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use url::Host;

use self::setting::Protocol;
pub(super) use self::setting::Proxy;
use super::{direct, race};

/// Shorter than callers wait, so that their error names the proxy.
const TIMEOUT: Duration = Duration::from_secs(7);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

impl Proxy {
    pub(super) fn for_host(host: &Host) -> io::Result<Option<Self>> {
        Self::choose(host, |variable| std::env::var_os(variable))
    }

    pub(super) async fn connect(&self, host: &Host, port: u16) -> io::Result<TcpStream> {
        let connect = async {
            let addresses = self.look_up(host, port).await;
            if addresses.is_empty() {
                return self.tunnel(host.clone(), port).await;
            }
            let by_address = |address: SocketAddr| match address.ip() {
                IpAddr::V4(ip) => self.reach(Host::Ipv4(ip), port),
                IpAddr::V6(ip) => self.reach(Host::Ipv6(ip), port),
            };
            race::first(addresses, by_address).await
        };
        let late = |_| Err(io::Error::new(ErrorKind::TimedOut, "did not connect in time"));
        let connected = timeout(TIMEOUT, connect).await.unwrap_or_else(late);
        connected.map_err(|error| io::Error::new(error.kind(), format!("{self} {error}")))
    }

    /// The addresses to ask the proxy for. With none it gets the name, since a machine behind a
    /// proxy may have no DNS.
    async fn look_up(&self, host: &Host, port: u16) -> Vec<SocketAddr> {
        if self.protocol != Protocol::Socks5 {
            return Vec::new();
        }
        let found = timeout(LOOKUP_TIMEOUT, direct::look_up(&format!("{host}:{port}"))).await;
        found.into_iter().flatten().flatten().collect()
    }

    /// A name may turn out to be this machine's, which the proxy would take for its own.
    async fn reach(&self, host: Host, port: u16) -> io::Result<TcpStream> {
        match bypass::is_this_machine(&host) {
            true => direct::connect(&host, port).await,
            false => self.tunnel(host, port).await,
        }
    }

    /// An error's text is what the proxy did.
    async fn tunnel(&self, host: Host, port: u16) -> io::Result<TcpStream> {
        let failed =
            |deed, error: io::Error| io::Error::new(error.kind(), format!("{deed}: {error}"));
        let connected = direct::connect(&self.host, self.port).await;
        let mut stream = connected.map_err(|error| failed("cannot be reached", error))?;
        let login = self.login.as_ref();
        let verdict = match self.protocol {
            Protocol::Http => http::ask(&mut stream, &host, port, login).await,
            Protocol::Socks5 | Protocol::Socks5h => {
                socks::ask(&mut stream, &host, port, login).await
            }
        };
        match verdict.map_err(|error| failed("broke off, and may be of another kind", error))? {
            Ok(()) => Ok(stream),
            Err(refusal) => Err(io::Error::new(ErrorKind::PermissionDenied, refusal)),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    /// Connects through a proxy that says `script` whatever it is asked. Returns what is left of
    /// that for the caller to read, and what the proxy heard.
    async fn through(prefix: &str, host: &str, script: &[u8]) -> (io::Result<Vec<u8>>, Vec<u8>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let setting = format!("{prefix}{}", listener.local_addr().unwrap());
        let host = Host::parse(host).unwrap();
        let proxy = Proxy::choose(&host, |it| (it == "ALL_PROXY").then(|| setting.clone().into()));
        let call = async {
            let mut rest = Vec::new();
            proxy?.unwrap().connect(&host, 443).await?.read_to_end(&mut rest).await?;
            Ok(rest)
        };
        let answer = async {
            let (mut stream, mut heard) = (listener.accept().await.unwrap().0, Vec::new());
            let _ = (stream.write_all(script).await, stream.shutdown().await);
            let _ = stream.read_to_end(&mut heard).await;
            heard
        };
        tokio::join!(call, answer)
    }

    #[tokio::test]
    async fn connect_sends_the_password_and_leaves_what_follows_the_answer() {
        let script = b"HTTP/1.0 200 Fine\r\nVia: a\r\n\r\nrest";
        let (rest, heard) = through("a:b%40@", "[2001:db8::1]", script).await;
        let expected = "CONNECT [2001:db8::1]:443 HTTP/1.1\r\nHost: [2001:db8::1]:443\r\n\
                        Proxy-Authorization: Basic YTpiQA==\r\n\r\n";
        assert_eq!((&rest.unwrap()[..], &heard[..]), (&b"rest"[..], expected.as_bytes()));
    }

    #[tokio::test]
    async fn socks_sends_the_name_and_reads_past_any_kind_of_bound_address() {
        for bound in [&[1; 5][..], b"\x03\x02ab", &[4; 17]] {
            let script = [b"\x05\x02\x01\x00\x05\x00\x00", bound, b"\x00\x00rest"].concat();
            let (rest, heard) = through("socks5h://u:p@", "a.example", &script).await;
            assert_eq!(rest.unwrap(), b"rest");
            assert_eq!(
                heard,
                b"\x05\x02\x00\x02\x01\x01u\x01p\x05\x01\x00\x03\x09a.example\x01\xbb"
            );
        }
    }

    #[tokio::test]
    async fn a_refusal_names_the_variable_and_the_cause_but_not_the_password() {
        let (http, socks) = ("http://ada:hunter2@", "socks5://ada:hunter2@");
        let endless = [&b"HTTP/1.1 200 OK\r\n"[..], &[b'x'; 20_000]].concat();
        for (prefix, script, cause) in [
            ("", &b"HTTP/1.1 407 No\n\n"[..], "wants a user name and password"),
            (http, b"HTTP/1.1 407 hunter2\r\n\r\n", "refused the user name and password"),
            (http, b"HTTP/1.1 403 No\r\n\r\n", "does not allow that host, or port 443"),
            (http, b"HTTP/1.1 502 No\r\n\r\n", "502 Bad Gateway"),
            (http, b"SSH-2.0-other\r\n", "does not speak HTTP"),
            (http, &endless, "too long"),
            ("socks5://", b"\x05\xff", "wants a user name and password"),
            (socks, b"\x05\x02\x01\x01", "refused the user name and password"),
            (socks, b"\x05\x00\x05\x02\x00\x01", "does not allow that host, or port 443"),
            (socks, b"\x05\x00\x05\x05\x00\x01", "connection was refused"),
            (socks, b"HTTP/1.1 400", "does not speak SOCKS5"),
        ] {
            let error = through(prefix, "[2001:db8::1]", script).await.0.unwrap_err();
            let text = error.to_string();
            assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{text}");
            assert!(text.contains("ALL_PROXY") && text.contains(cause), "{text}");
            assert!(!text.contains("hunter2"), "{text}");
        }
    }
}
