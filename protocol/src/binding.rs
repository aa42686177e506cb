//! The Noise IK handshake in which a peer shows a relay its lease and gets a tag key.

use std::time::Duration;

use snow::{Builder, HandshakeState};
use zeroize::Zeroizing;

use crate::packet::{Content, Cookie, HEADER_LEN, Header, Kind, MAX_LEN, Packet, concat};
use crate::{Kbps, NoiseKey, NoiseSecret, Role, SessionId, TagKey};

const PATTERN: &str = "Noise_IK_25519_ChaChaPoly_BLAKE2s";
/// The header and the cookie.
const PROLOGUE_LEN: usize = HEADER_LEN + 16;
const TERMS_LEN: usize = 28;

/// A handshake message could not be made or read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BindingError {
    /// The lease does not fit in a datagram.
    #[error("the lease is too long for a datagram")]
    LeaseTooLong,
    /// The message is malformed, or was not made for this key.
    #[error("the handshake message does not decrypt")]
    Unreadable,
}

/// What a relay tells a peer that it has bound.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Terms {
    /// The time left on the lease that governs the session.
    pub expires_in: Duration,
    /// The rate past which the relay notes the session.
    pub soft: Kbps,
    /// The rate past which it drops packets.
    pub hard: Kbps,
    /// The key for this peer's tags.
    pub tag_key: TagKey,
}

impl Terms {
    fn encode(&self) -> Zeroizing<[u8; TERMS_LEN]> {
        let millis = u32::try_from(self.expires_in.as_millis()).unwrap_or(u32::MAX);
        Zeroizing::new(concat(&[
            &millis.to_be_bytes(),
            &self.soft.get().to_be_bytes(),
            &self.hard.get().to_be_bytes(),
            self.tag_key.expose(),
        ]))
    }

    fn decode(payload: &[u8]) -> Option<Self> {
        let (&millis, rest) = payload.split_first_chunk()?;
        let (&soft, rest) = rest.split_first_chunk()?;
        let (&hard, rest) = rest.split_first_chunk()?;
        Some(Self {
            expires_in: Duration::from_millis(u32::from_be_bytes(millis).into()),
            soft: Kbps::new(u32::from_be_bytes(soft))?,
            hard: Kbps::new(u32::from_be_bytes(hard))?,
            tag_key: TagKey::from_bytes(*rest.first_chunk()?),
        })
    }
}

/// What a peer needs to present a lease.
#[derive(Debug, Clone)]
pub struct Presenter {
    /// The session.
    pub session: SessionId,
    /// The peer's role.
    pub role: Role,
    /// The key that the peer made for this session, whose public half the lease names.
    pub session_key: NoiseSecret,
    /// The relay's `noise_key`.
    pub relay_key: NoiseKey,
}

impl Presenter {
    /// Starts a handshake. `attempt` must exceed every earlier one in this session.
    pub fn present(
        &self,
        cookie: Cookie,
        attempt: u64,
        lease: &str,
    ) -> Result<Presentation, BindingError> {
        let header = Header::from_peer(Kind::LeasePresent, self.role, self.session);
        let prologue: [u8; PROLOGUE_LEN] = concat(&[&header.encode(), &cookie]);
        let mut noise = builder(&self.session_key, &prologue)
            .and_then(|it| it.remote_public_key(self.relay_key.as_bytes())?.build_initiator())
            .map_err(unreadable)?;
        let payload = [&attempt.to_be_bytes(), lease.as_bytes()].concat();
        let datagram = write(&mut noise, &prologue, &payload).map_err(|error| match error {
            snow::Error::Input => BindingError::LeaseTooLong,
            other => unreadable(other),
        })?;
        Ok(Presentation { noise, cookie, datagram })
    }
}

/// A peer's handshake, waiting for the relay's answer.
#[derive(Debug)]
pub struct Presentation {
    noise: HandshakeState,
    cookie: Cookie,
    datagram: Vec<u8>,
}

impl Presentation {
    /// The LEASE_PRESENT, to be sent unchanged until it is answered.
    pub fn datagram(&self) -> &[u8] {
        &self.datagram
    }

    /// The cookie presented, which a LEASE_REJECT must echo.
    pub fn cookie(&self) -> Cookie {
        self.cookie
    }

    /// Reads a LEASE_ACK. After a forged one, the real one can still be read.
    pub fn finish(&mut self, ack: &[u8]) -> Result<Terms, BindingError> {
        let message = ack.get(HEADER_LEN..).ok_or(BindingError::Unreadable)?;
        let mut payload = Zeroizing::new([0; MAX_LEN]);
        let len = self.noise.read_message(message, payload.as_mut_slice()).map_err(unreadable)?;
        Terms::decode(&payload[..len]).ok_or(BindingError::Unreadable)
    }
}

/// A LEASE_PRESENT that a relay has decrypted. Its lease is not yet checked.
pub struct Opened {
    noise: HandshakeState,
    header: Header,
    /// The key that the peer proved it holds.
    pub peer_key: NoiseKey,
    /// The peer's count of its presentations.
    pub attempt: u64,
    /// The lease.
    pub lease: String,
}

impl Opened {
    /// Decrypts a LEASE_PRESENT with the relay's key.
    pub fn new(relay_key: &NoiseSecret, datagram: &[u8]) -> Result<Self, BindingError> {
        use BindingError::Unreadable;
        let Ok(Packet { header, content: Content::Present { .. } }) = Packet::parse(datagram)
        else {
            return Err(Unreadable);
        };
        let (prologue, message) = datagram.split_at(PROLOGUE_LEN);
        let mut noise =
            builder(relay_key, prologue).and_then(Builder::build_responder).map_err(unreadable)?;
        let mut payload = [0; MAX_LEN];
        let len = noise.read_message(message, &mut payload).map_err(unreadable)?;
        let (&attempt, lease) = payload[..len].split_first_chunk().ok_or(Unreadable)?;
        let peer_key = noise.get_remote_static().and_then(<[u8]>::first_chunk).ok_or(Unreadable)?;
        Ok(Self {
            peer_key: NoiseKey::from_bytes(*peer_key),
            attempt: u64::from_be_bytes(attempt),
            lease: str::from_utf8(lease).map_err(|_| Unreadable)?.to_owned(),
            noise,
            header,
        })
    }

    /// Makes the LEASE_ACK.
    pub fn accept(mut self, terms: &Terms) -> Result<Vec<u8>, BindingError> {
        let header = Header::to_peer(Kind::LeaseAck, self.header.role, self.header.session);
        write(&mut self.noise, &header.encode(), terms.encode().as_slice()).map_err(unreadable)
    }
}

fn unreadable(_: snow::Error) -> BindingError {
    BindingError::Unreadable
}

fn builder<'a>(key: &'a NoiseSecret, prologue: &'a [u8]) -> Result<Builder<'a>, snow::Error> {
    Builder::new(PATTERN.parse()?).local_private_key(key.expose())?.prologue(prologue)
}

fn write(noise: &mut HandshakeState, front: &[u8], payload: &[u8]) -> Result<Vec<u8>, snow::Error> {
    let mut message = [0; MAX_LEN];
    let len = noise.write_message(payload, &mut message[front.len()..])?;
    message[..front.len()].copy_from_slice(front);
    Ok(message[..front.len() + len].to_vec())
}
