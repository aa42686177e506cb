//! Second factors, and giving one again when a request is risky.

use std::fmt;

use crate::{Secret, Timestamp};

json! {
    /// A kind of second factor.
    #[derive(Copy)]
    #[serde(rename_all = "snake_case")]
    #[non_exhaustive]
    pub enum Factor {
        /// An authenticator.
        Totp,
        /// A code sent to the account's address.
        Email,
        /// A code sent to a phone.
        Sms,
        /// A kind that this release does not know.
        #[serde(other, skip_serializing)]
        Unknown,
    }

    /// A [`Factor`] whose codes the master sends.
    #[derive(Copy)]
    #[serde(rename_all = "snake_case")]
    pub enum Channel {
        /// To the account's address.
        Email,
        /// To a phone.
        Sms,
    }

    /// The body of `POST /v1/auth/factors/setup`.
    pub struct ChannelSetup {
        /// The factor to add.
        pub channel: Channel,
        /// For SMS, the number with its country code, such as `+12025550123`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub phone: Option<Secret>,
        /// The account's password.
        pub password: Secret,
        /// A code, if the account has a second factor already.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// The body of `POST /v1/auth/factors/enable`.
    pub struct ChannelEnable {
        /// The factor that was set up.
        pub channel: Channel,
        /// The code that was sent to it.
        pub code: Secret,
    }

    /// The body of `POST /v1/auth/factors/disable`.
    pub struct ChannelDisable {
        /// The factor to remove.
        pub channel: Channel,
        /// The account's password.
        pub password: Secret,
        /// A code of any of the account's factors, or a recovery code.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub totp_code: Option<Secret>,
    }

    /// The body of `POST /v1/auth/step-up/send`.
    pub struct SendCode {
        /// By default, the first that the account has.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub factor: Option<Factor>,
    }

    /// The body of `POST /v1/auth/send-code`.
    pub struct SendLoginCode {
        /// The account's address.
        pub email: String,
        /// Its password.
        pub password: Secret,
        /// By default, the first that the account has.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub factor: Option<Factor>,
    }

    /// The answer to asking for a code.
    pub struct CodeSent {
        /// Where to look for it. Nothing is sent to an authenticator.
        pub factor: Factor,
    }

    /// The body of `POST /v1/auth/step-up` and `POST /v1/auth/recovery-codes/saved`.
    pub struct Code {
        /// The code. Case, spaces and hyphens do not matter.
        pub code: Secret,
    }

    /// The answer to a step-up.
    pub struct SteppedUp {
        /// Until when this login is not asked again.
        pub until: Timestamp,
    }
}

impl Factor {
    /// How its codes are sent, unless they are not.
    pub fn channel(self) -> Option<Channel> {
        match self {
            Self::Totp | Self::Unknown => None,
            Self::Email => Some(Channel::Email),
            Self::Sms => Some(Channel::Sms),
        }
    }
}

impl From<Channel> for Factor {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Email => Self::Email,
            Channel::Sms => Self::Sms,
        }
    }
}

impl fmt::Display for Factor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Totp => "totp",
            Self::Email => "email",
            Self::Sms => "sms",
            Self::Unknown => "unknown",
        })
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Factor::from(*self).fmt(f)
    }
}
