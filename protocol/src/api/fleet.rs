//! The link between a relay and its master.

use std::str::FromStr;

use crate::{
    KeyDocument, Kid, NoiseKey, ParseError, PublicKey, RelayId, Secret, SessionId, Signature,
    Timestamp, text,
};

json! {
    /// The body of `POST /v1/relays/challenge`.
    pub struct ChallengeRequest {
        /// The relay that wants to register.
        pub relay_id: RelayId,
    }

    /// What a relay must sign to register. It works once.
    pub struct Challenge {
        /// Opaque text.
        pub challenge: String,
        /// Its life in seconds.
        pub expires_in: u64,
    }

    /// What a relay says about itself.
    pub struct RelayInfo {
        /// Its key for the binding handshake.
        pub noise_key: NoiseKey,
        /// Each `HOST:PORT`, or `:PORT` for the address that the master sees the relay come from.
        pub addresses: Vec<String>,
        /// Where its operator says that it is.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub region: Option<String>,
        /// How many sessions it takes.
        pub max_sessions: u32,
        /// How much it forwards, in Mbit/s.
        pub max_bandwidth_mbps: u32,
        /// Its release.
        pub version: String,
    }

    /// The body of `POST /v1/relays/register`.
    pub struct RelayRegistration {
        /// The relay.
        pub relay_id: RelayId,
        /// The challenge that it was given.
        pub challenge: String,
        /// Its signature over [`RelayRegistration::message`].
        pub signature: Signature,
        /// What it says about itself.
        pub info: RelayInfo,
        /// An admin's [`EnrollToken`], if its operator has one.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub enroll_token: Option<Secret>,
    }

    /// The answer to a relay's registration.
    pub struct RelayToken {
        /// The bearer token for the relay's other routes.
        pub token: Secret,
        /// Its life in seconds.
        pub expires_in: u64,
    }

    /// The body of `POST /v1/relays/heartbeat`.
    pub struct Heartbeat {
        /// What the relay says about itself now.
        pub info: RelayInfo,
        /// How many sessions it carries.
        pub sessions: u32,
        /// Whether it is stopping, and so takes no new session.
        pub draining: bool,
    }

    /// The answer to a heartbeat.
    pub struct HeartbeatAnswer {
        /// The relay's standing, such as `active` or `probation`.
        pub state: String,
        /// Seconds until the next heartbeat is due.
        pub interval: u64,
        /// The master's clock.
        pub time: Timestamp,
        /// The relay's score, from 0 to 100, once it has one.
        #[serde(default)]
        pub score: Option<u8>,
        /// Whether a session through its advertised address works; none until the master has tried.
        #[serde(default)]
        pub reachable: Option<bool>,
        /// Why it stands as it does, in sentences for its operator.
        #[serde(default)]
        pub reasons: Vec<String>,
    }

    /// What a relay must refuse: the answer to `GET /v1/relays/revocations`, or a pushed part of
    /// it. Relays add it to what they hold; nothing is ever taken back.
    #[derive(Default)]
    pub struct Revocations {
        /// Sessions on this relay.
        pub sessions: Vec<RevokedSession>,
        /// Signing keys.
        pub kids: Vec<Kid>,
    }

    /// A revoked session.
    pub struct RevokedSession {
        /// The session.
        pub session_id: SessionId,
        /// When its last lease ends.
        pub exp: Timestamp,
    }

    /// What the master sends on `/v1/relays/ws`.
    #[serde(tag = "type", rename_all = "snake_case")]
    pub enum RelayPush {
        /// A new key document.
        Keys(Box<KeyDocument>),
        /// New revocations.
        Revoked(Revocations),
        /// A message from a later release.
        #[serde(other)]
        Unknown,
    }
}

impl RelayRegistration {
    /// The text that a relay signs. It names the master's root key, so that one master cannot
    /// pass on another's challenge and register there in the relay's name.
    pub fn message(root_key: &PublicKey, noise_key: &NoiseKey, challenge: &str) -> String {
        format!("wavry-relay-register-v1\n{root_key}\n{noise_key}\n{challenge}")
    }
}

/// Lets an admin's own relay start as trusted, and tells that relay which root key to pin.
#[derive(Debug, Clone)]
pub struct EnrollToken {
    /// The master's root key.
    pub root_key: PublicKey,
    /// The part that the master checks.
    pub secret: Secret,
}

impl EnrollToken {
    const PREFIX: &str = "wavry-enroll-v1.";

    /// The token as an operator saves it.
    pub fn encode(&self) -> Secret {
        let root_key = text::encode(self.root_key.as_bytes());
        format!("{}{root_key}.{}", Self::PREFIX, self.secret.expose()).into()
    }
}

impl FromStr for EnrollToken {
    type Err = ParseError;

    fn from_str(token: &str) -> Result<Self, ParseError> {
        const EXPECTED: &str = "an enrolment token, which begins `wavry-enroll-v1.`";
        let parts = token.strip_prefix(Self::PREFIX).and_then(|rest| rest.split_once('.'));
        let (root_key, secret) = parts.ok_or(ParseError(EXPECTED))?;
        let root_key = PublicKey::from_bytes(text::decode(root_key, EXPECTED)?);
        Ok(Self { root_key, secret: secret.into() })
    }
}
