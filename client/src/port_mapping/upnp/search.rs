//! SSDP, by which a router says where its description is.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::UdpSocket;
use url::Url;

use crate::port_mapping::gateway::Gateway;
use crate::port_mapping::outcome::Failure;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);
const PORT: u16 = 1900;
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(1);
/// Devices of later versions answer to the first.
const SEARCH: &[u8] = b"M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\n\
    MAN: \"ssdp:discover\"\r\nMX: 1\r\n\
    ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\n\r\n";

pub(super) async fn location(gateway: Gateway) -> Result<Url, Failure> {
    let socket = open(gateway.local).await.map_err(|_| Failure::NoAnswer)?;
    for _ in 0..ROUNDS {
        // Some routers listen only to the group, and some networks do not carry it.
        for to in [gateway.address, GROUP] {
            let _ = socket.send_to(SEARCH, (to, PORT)).await;
        }
        if let Ok(Ok(location)) = tokio::time::timeout(ROUND, answer(&socket, gateway)).await {
            return Ok(location);
        }
    }
    Err(Failure::NoAnswer)
}

async fn open(local: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((local, 0)).await?;
    SockRef::from(&socket).set_multicast_if_v4(&local)?;
    Ok(socket)
}

async fn answer(socket: &UdpSocket, gateway: Gateway) -> io::Result<Url> {
    let mut buffer = [0; 2048];
    loop {
        let (len, from) = socket.recv_from(&mut buffer).await?;
        if from.ip() == gateway.address
            && let Some(location) = location_in(&String::from_utf8_lossy(&buffer[..len]))
        {
            return Ok(location);
        }
    }
}

/// A router's other devices, such as its media server, may answer whatever is asked.
fn location_in(answer: &str) -> Option<Url> {
    let header = |wanted: &str| {
        let mut headers = answer.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim())
    };
    header("st").filter(|kind| kind.contains("InternetGatewayDevice"))?;
    header("location")?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_gateway_devices_answer_gives_a_location() {
        let from = |kind: &str| {
            location_in(&format!(
                "HTTP/1.1 200 OK\r\nSt: urn:schemas-upnp-org:device:{kind}\r\n\
                 Location: http://192.0.2.1:81/\r\n\r\n"
            ))
        };
        assert_eq!(from("InternetGatewayDevice:2").unwrap().as_str(), "http://192.0.2.1:81/");
        assert_eq!(from("MediaServer:1"), None);
    }
}
