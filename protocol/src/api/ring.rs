//! An account's devices, and the [ring](crate::ring) that they keep.

use std::fmt;
use std::str::FromStr;

use crate::digest::Digest;
use crate::{DeviceId, NoiseKey, ParseError, PublicKey, RingId, Signature, Timestamp, UserId};

/// The longest sealed vault.
pub const MAX_VAULT: usize = 1 << 20;

json! {
    /// A device's public keys.
    #[derive(Copy)]
    pub struct DeviceKeys {
        /// The key with which it signs.
        pub signing_key: PublicKey,
        /// Its static key in the end-to-end handshake.
        pub noise_key: NoiseKey,
    }

    /// One step in a ring's log.
    pub struct RingEntry {
        /// The ring's head before it; null for the first.
        pub previous: Option<Digest>,
        /// What it does.
        pub change: RingChange,
        /// The digest of the account's sealed vault from now on.
        pub vault: Digest,
        /// The device that made it.
        pub author: DeviceId,
        /// When, by that device's clock.
        pub at: Timestamp,
        /// The author's signature over [`RingEntry::message`].
        pub signature: Signature,
    }

    /// What an entry does.
    #[serde(tag = "type", rename_all = "snake_case")]
    #[non_exhaustive]
    pub enum RingChange {
        /// Begins a ring.
        Start {
            /// The account.
            user_id: UserId,
            /// Its first device, which is the author.
            device: DeviceKeys,
        },
        /// Approves a device.
        Add {
            /// The device.
            device: DeviceKeys,
            /// Its signature over [`consent`](crate::ring::consent).
            consent: Signature,
        },
        /// Removes one.
        Remove {
            /// The device.
            device_id: DeviceId,
        },
        /// Changes only the vault.
        Sync,
    }

    /// The body of `POST /v1/ring`.
    pub struct RingUpdate {
        /// The next entry.
        pub entry: RingEntry,
        /// The sealed vault that it names. The master cannot read it.
        pub vault: String,
    }

    /// The body of `POST /v1/ring/crossed`.
    pub struct CrossedRemoval {
        /// The account.
        pub user_id: UserId,
        /// A removal of the device that has just removed its author.
        pub entry: RingEntry,
    }

    /// The answer to `GET /v1/ring`.
    pub struct RingPage {
        /// Where the log stands; null if the account has no ring.
        pub mark: Option<RingMark>,
        /// Up to 500 entries, from the place asked for.
        pub entries: Vec<RingEntry>,
        /// The sealed vault, for a member who has not seen it.
        pub vault: Option<String>,
    }

    /// A ring at one point in its log. People compare it as `ID.LENGTH.HEAD`, which unlike the id
    /// alone tells two forks apart.
    #[derive(Copy)]
    pub struct RingMark {
        /// The ring.
        pub ring_id: RingId,
        /// How many entries it had.
        pub length: u64,
        /// Their digest.
        pub head: Digest,
    }

    /// The body of `POST /v1/ring/applications`.
    pub struct Application {
        /// The calling device's signature over [`consent`](crate::ring::consent).
        pub consent: Signature,
    }

    /// The answer to `GET /v1/devices`.
    pub struct DeviceList {
        /// The ring's members first, then the 256 others that logged in last.
        pub devices: Vec<ListedDevice>,
    }

    /// A device that has logged in, by the master's word.
    pub struct ListedDevice {
        /// Its keys.
        pub keys: DeviceKeys,
        /// What it calls itself.
        pub name: String,
        /// When it last logged in.
        pub last_login_at: Timestamp,
        /// Its application to join the ring, if it is waiting.
        pub consent: Option<Signature>,
    }
}

impl fmt::Display for RingMark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.ring_id, self.length, self.head)
    }
}

impl FromStr for RingMark {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (ring_id, rest) = text.split_once('.')?;
            let (length, head) = rest.split_once('.')?;
            let length = length.parse().ok().filter(|&length| length > 0)?;
            Some(Self { ring_id: ring_id.parse().ok()?, length, head: head.parse().ok()? })
        };
        parse().ok_or(ParseError("a ring's mark: ID.LENGTH.HEAD, as `wavry device list` shows it"))
    }
}
