//! Asking a SOCKS5 proxy for a tunnel (RFC 1928), with a password if it wants one (RFC 1929).

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Host;

use super::setting::Login;

const VERSION: u8 = 5;
const NO_PASSWORD: u8 = 0;
const PASSWORD: u8 = 2;
const PASSWORD_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const SUCCESS: u8 = 0;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;
const NOT_SOCKS: &str = "does not speak SOCKS5";
const TOO_LONG: &str = "takes no host, user name or password of over 255 bytes";

/// The inner error says what the proxy did instead.
pub(super) async fn ask(
    stream: &mut TcpStream,
    host: &Host,
    port: u16,
    login: Option<&Login>,
) -> io::Result<Result<(), String>> {
    if let Err(refusal) = authenticate(stream, login).await? {
        return Ok(Err(refusal.into()));
    }
    let Some(request) = request(host, port) else { return Ok(Err(TOO_LONG.into())) };
    let address_len = match exchange(stream, &request).await? {
        [VERSION, SUCCESS, _, IPV4] => 4,
        [VERSION, SUCCESS, _, IPV6] => 16,
        [VERSION, SUCCESS, _, NAME] => stream.read_u8().await?.into(),
        [VERSION, code @ 1..=u8::MAX, ..] => return Ok(Err(refusal(code, port))),
        _ => return Ok(Err(NOT_SOCKS.into())),
    };
    // The address and port that it connected from.
    stream.read_exact(&mut vec![0; address_len + 2]).await?;
    Ok(Ok(()))
}

async fn authenticate(
    stream: &mut TcpStream,
    login: Option<&Login>,
) -> io::Result<Result<(), &'static str>> {
    let methods: &[u8] = match login {
        Some(_) => &[VERSION, 2, NO_PASSWORD, PASSWORD],
        None => &[VERSION, 1, NO_PASSWORD],
    };
    Ok(match (exchange(stream, methods).await?, login) {
        ([VERSION, NO_PASSWORD], _) => Ok(()),
        ([VERSION, PASSWORD], Some(Login { user, password })) => {
            let Some((user, password)) = counted(user).zip(counted(password)) else {
                return Ok(Err(TOO_LONG));
            };
            match exchange(stream, &[vec![PASSWORD_VERSION], user, password].concat()).await? {
                [_, SUCCESS] => Ok(()),
                _ => Err(Login::refusal(login)),
            }
        }
        ([VERSION, _], Some(_)) => Err("wants some other proof than a password"),
        ([VERSION, _], None) => Err(Login::refusal(None)),
        _ => Err(NOT_SOCKS),
    })
}

async fn exchange<const N: usize>(stream: &mut TcpStream, message: &[u8]) -> io::Result<[u8; N]> {
    stream.write_all(message).await?;
    let mut answer = [0; N];
    stream.read_exact(&mut answer).await?;
    Ok(answer)
}

fn request(host: &Host, port: u16) -> Option<Vec<u8>> {
    let (kind, address) = match host {
        Host::Domain(name) => (NAME, counted(name.as_bytes())?),
        Host::Ipv4(ip) => (IPV4, ip.octets().into()),
        Host::Ipv6(ip) => (IPV6, ip.octets().into()),
    };
    Some([&[VERSION, CONNECT, 0, kind][..], &address, &port.to_be_bytes()].concat())
}

/// The bytes after their length, if that fits in one.
fn counted(bytes: &[u8]) -> Option<Vec<u8>> {
    Some([&[u8::try_from(bytes.len()).ok()?][..], bytes].concat())
}

fn refusal(code: u8, port: u16) -> String {
    let cause = match code {
        2 => return format!("does not allow that host, or port {port}"),
        3 => "the network is unreachable",
        4 => "the host is unreachable",
        5 => "the connection was refused",
        6 => "time ran out",
        7 => "it makes no TCP connections",
        8 => "it takes no address of that kind",
        _ => "it gives no reason",
    };
    format!("could not connect ({cause})")
}
