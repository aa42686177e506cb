//! What a device signs to make a request or to log in.
//! `docs/design/signing.md` specifies the texts.

use std::str::FromStr;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::text::base64_bytes;
use crate::{
    DeploymentId, DeviceId, LoginId, ParseError, PublicKey, Signature, SigningKey, Timestamp,
    UserId, random_bytes,
};

/// How far a signature's time may be from the master's, either way.
pub const FRESHNESS: Duration = Duration::from_secs(60);

/// The headers that carry a [`Proof`], in the order of its fields.
pub const HEADERS: [&str; 4] = ["wavry-device", "wavry-time", "wavry-nonce", "wavry-signature"];

base64_bytes! {
    /// Makes each signed request unlike any other.
    Nonce, 16, "a nonce: 16 bytes in URL-safe base64"
}

/// Whether a request with a user's token must be signed. `target` may end in a query.
pub fn is_needed(method: &str, target: &str) -> bool {
    match (method, target.split_once('?').map_or(target, |(path, _)| path)) {
        ("GET", path) => path == "/v1/ws",
        // Whoever finds a token that has leaked can end its login.
        ("POST", "/v1/auth/logout") => false,
        _ => true,
    }
}

/// What is asked of the master.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// In capitals.
    pub method: &'a str,
    /// The path and query as they are sent, without any path that the master's URL has.
    pub target: &'a str,
    /// The body's bytes.
    pub body: &'a [u8],
}

/// Where a signature counts.
#[derive(Debug, Clone, Copy)]
pub struct Scope {
    /// The master.
    pub deployment: DeploymentId,
    /// The caller's account and login; `None` for a request to log in.
    pub login: Option<(UserId, LoginId)>,
}

/// A device's signature of one request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Proof {
    /// Who signed.
    pub device: DeviceId,
    /// When, by the master's clock.
    pub time: Timestamp,
    /// Used once.
    pub nonce: Nonce,
    /// Of [`Proof::message`].
    pub signature: Signature,
}

impl Proof {
    /// Signs `call` with a new nonce.
    pub fn sign(
        key: &SigningKey,
        device: DeviceId,
        scope: Scope,
        call: Call<'_>,
        time: Timestamp,
    ) -> Self {
        let (nonce, signature) = (Nonce(random_bytes()), Signature::from_bytes([0; 64]));
        let blank = Self { device, time, nonce, signature };
        Self { signature: key.sign(blank.message(scope, call).as_bytes()), ..blank }
    }

    /// Whether `key` signed this very call.
    #[must_use]
    pub fn verifies(&self, key: &PublicKey, scope: Scope, call: Call<'_>) -> bool {
        key.verifies(self.message(scope, call).as_bytes(), &self.signature)
    }

    /// Whether its time is within [`FRESHNESS`] of `now`.
    pub fn is_fresh(&self, now: Timestamp) -> bool {
        now.since(self.time).max(self.time.since(now)) <= FRESHNESS
    }

    /// The text that is signed. HTTP lets no field hold a line break, so it reads only one way.
    pub fn message(&self, scope: Scope, Call { method, target, body }: Call<'_>) -> String {
        let (user, login) = match scope.login {
            Some((user, login)) => (user.to_string(), login.to_string()),
            None => ("-".into(), "-".into()),
        };
        let hash: String = Sha256::digest(body).iter().map(|byte| format!("{byte:02x}")).collect();
        let (deployment, time) = (scope.deployment, self.time.as_millis());
        let Self { device, nonce, .. } = self;
        format!(
            "wavry-request-v1\ndeployment {deployment}\nrequest {method} {target}\nuser {user}\n\
             device {device}\nlogin {login}\ntime {time}\nnonce {nonce}\nbody {hash}\n"
        )
    }

    /// Each header's name and value.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, String)> + use<> {
        HEADERS.into_iter().zip([
            self.device.to_string(),
            self.time.as_millis().to_string(),
            self.nonce.to_string(),
            self.signature.to_string(),
        ])
    }

    /// Reads the values of [`HEADERS`].
    pub fn parse([device, time, nonce, signature]: [&str; 4]) -> Result<Self, ParseError> {
        let millis = i64::from_str(time).map_err(|_| ParseError("a time: milliseconds since 1970"));
        Ok(Self {
            device: device.parse()?,
            time: Timestamp::from_millis(millis?),
            nonce: nonce.parse()?,
            signature: signature.parse()?,
        })
    }
}

/// The text that a device signs to log in with its key.
pub fn key_login_message(
    deployment: DeploymentId,
    user: UserId,
    device: DeviceId,
    challenge: &str,
) -> String {
    format!(
        "wavry-key-login-v1\ndeployment {deployment}\nuser {user}\ndevice {device}\n\
         challenge {challenge}\n"
    )
}
