//! As much of STUN (RFC 8489) and TURN (RFC 8656) as it takes to send through a channel.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::{Result, bail};
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use sha1::Sha1;
use wavry_protocol::random_bytes;

use crate::load::{Framing, Handshake, Step};

const HEADER_LEN: usize = 20;
const MAGIC: u32 = 0x2112_a442;
const PORT_MASK: u16 = (MAGIC >> 16) as u16;

const ALLOCATE: u16 = 0x0003;
const CHANNEL_BIND: u16 = 0x0009;
const SUCCESS: u16 = 0x0100;
const ERROR: u16 = 0x0110;

const USERNAME: u16 = 0x0006;
const MESSAGE_INTEGRITY: u16 = 0x0008;
const ERROR_CODE: u16 = 0x0009;
const CHANNEL_NUMBER: u16 = 0x000c;
const XOR_PEER_ADDRESS: u16 = 0x0012;
const REALM: u16 = 0x0014;
const XOR_RELAYED_ADDRESS: u16 = 0x0016;
const REQUESTED_TRANSPORT: u16 = 0x0019;

const IPV4: u8 = 1;
const UDP: u8 = 17;
/// Channel numbers belong to an allocation, so every client can use the first.
const CHANNEL: u16 = 0x4000;

pub(super) const CHANNEL_HEADER_LEN: usize = 4;

pub(super) struct Credentials {
    pub(super) username: &'static str,
    pub(super) realm: &'static str,
    pub(super) password: &'static str,
}

pub(super) struct Request {
    method: u16,
    bytes: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
enum Outcome {
    Granted { relayed: Option<SocketAddrV4> },
    Refused { code: u16, reason: String },
}

impl Request {
    pub(super) fn allocate() -> Self {
        Self::new(ALLOCATE, &[(REQUESTED_TRANSPORT, &[UDP, 0, 0, 0])])
    }

    pub(super) fn channel_bind(peer: SocketAddrV4) -> Self {
        let channel = [CHANNEL.to_be_bytes(), [0; 2]].concat();
        let port = (peer.port() ^ PORT_MASK).to_be_bytes();
        let ip = (peer.ip().to_bits() ^ MAGIC).to_be_bytes();
        let peer = [&[0, IPV4][..], &port, &ip].concat();
        let attributes = [(CHANNEL_NUMBER, &channel[..]), (XOR_PEER_ADDRESS, &peer)];
        Self::new(CHANNEL_BIND, &attributes)
    }

    fn new(method: u16, attributes: &[(u16, &[u8])]) -> Self {
        let transaction: [u8; 12] = random_bytes();
        let bytes =
            [&method.to_be_bytes()[..], &[0; 2], &MAGIC.to_be_bytes(), &transaction].concat();
        let mut request = Self { method, bytes };
        attributes.iter().for_each(|(name, value)| request.append(*name, value));
        request
    }

    /// Adds long-term credentials, with no nonce.
    pub(super) fn signed(
        mut self,
        Credentials { username, realm, password }: &Credentials,
    ) -> Self {
        self.append(USERNAME, username.as_bytes());
        self.append(REALM, realm.as_bytes());
        // The hash covers what comes before its attribute, whose length the header counts already.
        let covered = self.bytes.len();
        self.append(MESSAGE_INTEGRITY, &[0; 20]);
        let key = Md5::digest(format!("{username}:{realm}:{password}"));
        let hash = Hmac::<Sha1>::new_from_slice(&key).expect("HMAC takes a key of any length");
        let hash = hash.chain_update(&self.bytes[..covered]).finalize().into_bytes();
        self.bytes[covered + 4..].copy_from_slice(&hash);
        self
    }

    fn append(&mut self, name: u16, value: &[u8]) {
        self.bytes.extend([name, value.len() as u16].map(u16::to_be_bytes).as_flattened());
        self.bytes.extend(value);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        let len = (self.bytes.len() - HEADER_LEN) as u16;
        self.bytes[2..4].copy_from_slice(&len.to_be_bytes());
    }

    /// `None` unless `datagram` is a response to this request.
    fn outcome(&self, datagram: &[u8]) -> Option<Outcome> {
        let (header, body) = datagram.split_first_chunk::<HEADER_LEN>()?;
        let (kind, len) = (word(header, 0)?, word(header, 2)?);
        if header[4..] != self.bytes[4..HEADER_LEN] || usize::from(len) != body.len() {
            return None;
        }
        match kind ^ self.method {
            SUCCESS => {
                let relayed = attribute(body, XOR_RELAYED_ADDRESS).and_then(xor_address);
                Some(Outcome::Granted { relayed })
            }
            ERROR => {
                let (&[_, _, class, number], reason) =
                    attribute(body, ERROR_CODE)?.split_first_chunk()?;
                let reason = String::from_utf8_lossy(reason).trim_end_matches('\0').to_owned();
                let code = u16::from(class & 7) * 100 + u16::from(number);
                Some(Outcome::Refused { code, reason })
            }
            _ => None,
        }
    }
}

/// A request on its way to being granted.
pub(super) struct Exchange {
    request: Request,
    /// The address that was allocated, if one was.
    pub(super) relayed: Option<SocketAddrV4>,
}

impl Exchange {
    pub(super) fn new(request: Request) -> Self {
        Self { request, relayed: None }
    }
}

impl Handshake for Exchange {
    fn request(&self) -> &[u8] {
        &self.request.bytes
    }

    fn answer(&mut self, datagram: &[u8]) -> Result<Step> {
        match self.request.outcome(datagram) {
            None => Ok(Step::Ignored),
            Some(Outcome::Refused { code, reason }) => {
                let method =
                    if self.request.method == ALLOCATE { "Allocate" } else { "ChannelBind" };
                bail!("the TURN server refused {method}: {code} {reason:?}")
            }
            Some(Outcome::Granted { relayed }) => {
                self.relayed = relayed;
                Ok(Step::Done)
            }
        }
    }
}

pub(super) struct ChannelData;

impl Framing for ChannelData {
    fn frame(&self, _: usize, _: u64, datagram: &mut [u8]) {
        let len = (datagram.len() - CHANNEL_HEADER_LEN) as u16;
        datagram[..2].copy_from_slice(&CHANNEL.to_be_bytes());
        datagram[2..CHANNEL_HEADER_LEN].copy_from_slice(&len.to_be_bytes());
    }
}

fn attribute(mut body: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let (name, len) = (word(body, 0)?, usize::from(word(body, 2)?));
        if name == wanted {
            return body.get(4..4 + len);
        }
        body = body.get(4 + len.next_multiple_of(4)..)?;
    }
}

fn xor_address(value: &[u8]) -> Option<SocketAddrV4> {
    let [_, IPV4, _, _, a, b, c, d] = *value else {
        return None;
    };
    let ip = Ipv4Addr::from_bits(u32::from_be_bytes([a, b, c, d]) ^ MAGIC);
    Some(SocketAddrV4::new(ip, word(value, 2)? ^ PORT_MASK))
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: [u8; 12] = *b"transaction!";
    /// 127.0.0.1:50000, masked.
    const ADDRESS: &[u8] = b"\x00\x01\xe2\x42\x5e\x12\xa4\x43";

    fn message(kind: &[u8; 2], body: &[&[u8]]) -> Vec<u8> {
        let body = body.concat();
        [kind, &[0, body.len() as u8][..], b"\x21\x12\xa4\x42", &ID, &body].concat()
    }

    fn with_id(mut request: Request) -> Request {
        request.bytes[8..HEADER_LEN].copy_from_slice(&ID);
        request
    }

    fn granted() -> Vec<u8> {
        message(b"\x01\x03", &[b"\x80\x22\x00\x05other\0\0\0", b"\x00\x16\x00\x08", ADDRESS])
    }

    #[test]
    fn allocate_asks_for_udp() {
        let expected = message(b"\x00\x03", &[b"\x00\x19\x00\x04\x11\0\0\0"]);
        assert_eq!(with_id(Request::allocate()).bytes, expected);
    }

    #[test]
    fn channel_bind_names_the_channel_and_the_masked_peer() {
        let request = with_id(Request::channel_bind("127.0.0.1:50000".parse().unwrap()));
        let body = [b"\x00\x0c\x00\x04\x40\0\0\0", &b"\x00\x12\x00\x08"[..], ADDRESS];
        assert_eq!(request.bytes, message(b"\x00\x09", &body));
    }

    #[test]
    fn channel_data_states_the_length_after_its_header() {
        let mut datagram = [9; 1200];
        ChannelData.frame(0, 1, &mut datagram);
        assert_eq!(datagram[..5], [0x40, 0x00, 0x04, 0xac, 9]);
    }

    #[test]
    fn relayed_address_is_found_after_a_padded_attribute() {
        let relayed = "127.0.0.1:50000".parse().ok();
        assert_eq!(
            with_id(Request::allocate()).outcome(&granted()),
            Some(Outcome::Granted { relayed })
        );
    }

    #[test]
    fn refusal_gives_its_code_and_reason() {
        let refusal = message(b"\x01\x13", &[b"\x00\x09\x00\x10\0\0\x04\x01Unauthorized"]);
        let expected = Outcome::Refused { code: 401, reason: "Unauthorized".to_owned() };
        assert_eq!(with_id(Request::allocate()).outcome(&refusal), Some(expected));
    }

    #[test]
    fn response_to_another_request_is_ignored() {
        let bind = with_id(Request::channel_bind("127.0.0.1:1".parse().unwrap()));
        assert_eq!(bind.outcome(&granted()), None);
        assert_eq!(Request::allocate().outcome(&granted()), None);
    }

    #[test]
    fn damaged_response_never_panics() {
        let (request, whole) = (with_id(Request::allocate()), granted());
        for at in 0..whole.len() {
            assert_eq!(request.outcome(&whole[..at]), None);
            for byte in 0..=u8::MAX {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                request.outcome(&damaged);
            }
        }
    }
}
