//! Registering and logging in.

use crate::{
    DeploymentId, DeviceId, LoginId, NoiseKey, PublicKey, Secret, Signature, Timestamp, UserId,
};

json! {
    /// The body of `POST /v1/auth/register`.
    pub struct Register {
        /// The address to log in with. Case and surrounding spaces do not matter.
        pub email: String,
        /// The name that other users see.
        pub username: String,
        /// At least 8 characters.
        pub password: Secret,
        /// Needed unless registration is open.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub invite: Option<Secret>,
    }

    /// The answer to a registration.
    pub struct Registered {
        /// The new account.
        pub user_id: UserId,
    }

    /// The body of `POST /v1/auth/login`.
    pub struct Login {
        /// The account's address.
        pub email: String,
        /// Its password.
        pub password: Secret,
        /// The current code, if the account has a second factor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
        /// The device that logs in, which must sign this request. A login without one cannot stream.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub device: Option<Device>,
    }

    /// A device, as it introduces itself.
    pub struct Device {
        /// A name for people, such as the machine's.
        pub name: String,
        /// Its static key in the end-to-end handshake.
        pub noise_key: NoiseKey,
        /// The key with which it signs.
        pub signing_key: PublicKey,
    }

    /// The answer to `GET /v1/auth/deployment`.
    pub struct Deployment {
        /// What signatures name this master by.
        pub deployment_id: DeploymentId,
        /// The master's clock.
        pub time: Timestamp,
    }

    /// The body of `POST /v1/auth/key-login`.
    pub struct KeyLogin {
        /// The account.
        pub user_id: UserId,
        /// The key with which the device signs.
        pub signing_key: PublicKey,
        /// Its other key, which is part of its id.
        pub noise_key: NoiseKey,
        /// From `POST /v1/auth/challenge`.
        pub challenge: String,
        /// The device's signature of the key login's text.
        pub signature: Signature,
    }

    /// The answer to a login or a refresh.
    pub struct Tokens {
        /// The account.
        pub user_id: UserId,
        /// The login, which signatures name.
        pub login_id: LoginId,
        /// The bearer token for other routes.
        pub access_token: Secret,
        /// Gets the next pair, once. Using it again ends the login.
        pub refresh_token: Secret,
        /// The access token's life in seconds.
        pub expires_in: u64,
        /// The device that the login belongs to.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub device_id: Option<DeviceId>,
    }

    /// The body of `POST /v1/auth/refresh`.
    pub struct Refresh {
        /// The latest refresh token.
        pub refresh_token: Secret,
    }

    /// The body of `POST /v1/auth/totp/setup`.
    pub struct TotpSetup {
        /// The account's password.
        pub password: Secret,
        /// The current code, if the account has a second factor already.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// A second factor that waits to be enabled.
    pub struct TotpSecret {
        /// The secret, in base32.
        pub secret: Secret,
        /// The same for a QR code.
        pub otpauth_url: Secret,
    }

    /// The body of `POST /v1/auth/totp/enable`.
    pub struct TotpEnable {
        /// A code made from the new secret.
        pub code: Secret,
    }

    /// The answer to enabling a second factor.
    pub struct RecoveryCodes {
        /// Each stands in for a code once.
        pub recovery_codes: Vec<Secret>,
    }

    /// The body of a request that a login alone is not enough for, such as `DELETE /v1/me`.
    pub struct Confirmation {
        /// The account's password.
        pub password: Secret,
        /// The current code or a recovery code, if the account has a second factor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// The body of `POST /v1/auth/password`.
    pub struct ChangePassword {
        /// The current password.
        pub password: Secret,
        /// The next, of at least 8 characters.
        pub new_password: Secret,
        /// The current code or a recovery code, if the account has a second factor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// The answer to `GET /v1/me`.
    pub struct Profile {
        /// The account.
        pub user_id: UserId,
        /// Its address.
        pub email: String,
        /// Its name.
        pub username: String,
        /// Whether it has an authenticator.
        pub totp_enabled: bool,
        /// Its second factors. With any, logging in needs a code.
        #[serde(default)]
        pub factors: Vec<super::Factor>,
    }
}

impl Device {
    /// The fingerprint of its keys.
    pub fn id(&self) -> DeviceId {
        DeviceId::of(&self.signing_key, &self.noise_key)
    }
}
