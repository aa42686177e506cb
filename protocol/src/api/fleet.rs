//! The link between a relay and its master.

use std::str::FromStr;

use sha2::{Digest, Sha256};

use crate::{
    KeyDocument, Kid, NoiseKey, ParseError, PublicKey, RelayId, Secret, SessionId, Signature,
    SigningKey, Timestamp, text,
};

json! {
    /// The body of `POST /v1/relays/challenge`.
    pub struct ChallengeRequest {
        /// The relay that wants to register.
        pub relay_id: RelayId,
    }

    /// What a relay signs to register, or a device to log in by key. It works once.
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
        /// Its operator's acceptance of the master's agreement.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub agreement: Option<Acceptance>,
    }

    /// The terms on which a master takes volunteer relays.
    pub struct Agreement {
        /// The first 32 hexadecimal digits of the text's SHA-256.
        pub version: String,
        /// Plain text.
        pub text: String,
    }

    /// The answer to `GET /v1/relays/agreement`.
    pub struct AgreementAnswer {
        /// Null if the master has none.
        pub agreement: Option<Agreement>,
    }

    /// An operator's acceptance of an [`Agreement`].
    pub struct Acceptance {
        /// The agreement's version.
        pub version: String,
        /// The relay's signature over the lines `wavry-relay-agreement-v1`, the master's root key
        /// and the version.
        pub signature: Signature,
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
        /// Its clock.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub time: Option<Timestamp>,
        /// The UDP payload that it has forwarded since it started.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub bytes_forwarded: Option<u64>,
    }

    /// The answer to `GET /v1/me/relays`.
    pub struct RelaySample {
        /// Those that take sessions come first.
        pub relays: Vec<SampledRelay>,
    }

    /// A relay, as any user may see it.
    pub struct SampledRelay {
        /// The relay.
        pub relay_id: RelayId,
        /// As a lease would give them; none if it takes no sessions.
        pub addresses: Vec<String>,
        /// How far its clock was ahead of the master's at its last heartbeat.
        pub clock_ahead_ms: Option<i64>,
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
    #[non_exhaustive]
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

impl SampledRelay {
    /// Whether its clock is 10 s or more from the master's, which delay does not explain.
    pub fn clock_is_off(&self) -> bool {
        self.clock_ahead_ms.is_some_and(|ahead| ahead.unsigned_abs() >= 10_000)
    }
}

impl RelayRegistration {
    /// The text that a relay signs. It names the master's root key, so that one master cannot
    /// pass on another's challenge and register there in the relay's name.
    pub fn message(root_key: &PublicKey, noise_key: &NoiseKey, challenge: &str) -> String {
        format!("wavry-relay-register-v1\n{root_key}\n{noise_key}\n{challenge}")
    }
}

impl Agreement {
    /// The agreement with this text. Any change to the text makes another version.
    pub fn new(text: &str) -> Self {
        let version = Sha256::digest(text)[..16].iter().map(|byte| format!("{byte:02x}")).collect();
        Self { version, text: text.to_owned() }
    }
}

impl Acceptance {
    /// Accepts `version` from the master with `root_key`, as the relay with `key`.
    pub fn sign(key: &SigningKey, root_key: &PublicKey, version: &str) -> Self {
        let signature = key.sign(Self::message(root_key, version).as_bytes());
        Self { version: version.to_owned(), signature }
    }

    /// Whether `relay` made it, for the master with `root_key`.
    pub fn is_by(&self, relay: RelayId, root_key: &PublicKey) -> bool {
        let message = Self::message(root_key, &self.version);
        relay.public_key().verifies(message.as_bytes(), &self.signature)
    }

    fn message(root_key: &PublicKey, version: &str) -> String {
        format!("wavry-relay-agreement-v1\n{root_key}\n{version}")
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
