//! How the keys stand, as an admin is told it.

use std::fmt;

use serde::Serialize;
use utoipa::ToSchema;
use wavry_protocol::{Kid, PublicKey, Timestamp};

use super::publication::dns_record;
use crate::platform::core::Core;
use crate::platform::keys::Schedule;

/// The master's keys, without their secrets.
#[derive(Serialize, ToSchema)]
pub(crate) struct Status {
    /// The key that relays pin.
    root_key: PublicKey,
    /// Whether the master holds its private half.
    root_online: bool,
    /// With the root key away: when the schedule takes the last standby.
    pub(crate) root_needed_by: Option<Timestamp>,
    /// The key document's serial.
    serial: u64,
    /// The text of the TXT record at `_wavry-keys`.
    dns_record: String,
    /// When the signing key next rotates.
    next_rotation: Timestamp,
    /// When relays stop accepting the key that signs now; null if none does.
    pub(crate) signing_expires: Option<Timestamp>,
    /// The keys of leases.
    signing_keys: Vec<SigningKeyStatus>,
    /// The keys of users' and relays' tokens.
    encryption_keys: Vec<EncryptionKeyStatus>,
}

#[derive(Serialize, ToSchema)]
struct SigningKeyStatus {
    kid: Kid,
    /// `retired`, `signing`, `next`, `standby` or `revoked`.
    state: &'static str,
    signs_from: Option<Timestamp>,
    valid_until: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
struct EncryptionKeyStatus {
    id: String,
    /// `current` or `retired`.
    state: &'static str,
    since: Timestamp,
    until: Option<Timestamp>,
}

impl Status {
    /// When another key takes over from the one that signs, if there are both.
    pub(crate) fn handover(&self) -> Option<Timestamp> {
        let has_successor =
            self.signing_keys.iter().any(|key| matches!(key.state, "next" | "standby"));
        self.signing_expires.and(has_successor.then_some(self.next_rotation))
    }

    pub(crate) async fn read(core: &Core) -> sqlx::Result<Self> {
        let keyring = core.keys.load(&mut *core.db.read().await?).await?;
        let (schedule, now) = (Schedule::new(&core.policy().settings), core.clock.now());
        let (signers, tokens) = (&keyring.signers, &keyring.tokens);
        let signing = signers.current(now).map(|signer| signer.kid());
        let listed = signers.keys.iter().filter_map(|signer| {
            let entry = signers.entry(signer)?;
            let state = match signer.signs_from {
                _ if signing.as_ref() == Some(&entry.kid) => "signing",
                Some(from) if from > now => "next",
                Some(_) => "retired",
                None => "standby",
            };
            let (signs_from, valid_until) = (signer.signs_from, Some(entry.valid_until));
            Some(SigningKeyStatus { kid: entry.kid.clone(), state, signs_from, valid_until })
        });
        let revoked = signers.revoked.iter().cloned().map(|kid| SigningKeyStatus {
            kid,
            state: "revoked",
            signs_from: None,
            valid_until: None,
        });
        let retired = tokens.retired.iter().map(|(key, until)| (key, "retired", Some(*until)));
        let encryption_keys =
            retired.chain([(&tokens.current, "current", None)]).map(|(key, state, until)| {
                EncryptionKeyStatus { id: key.id.clone(), state, since: key.since, until }
            });
        Ok(Self {
            root_key: signers.document.root_key,
            root_online: signers.root.is_some(),
            root_needed_by: signers.root_needed_by(schedule, now),
            serial: signers.document.serial,
            dns_record: dns_record(&signers.document.root_key),
            next_rotation: signers.next_rotation(schedule, now),
            signing_expires: signers.expiry(now),
            signing_keys: listed.chain(revoked).collect(),
            encryption_keys: encryption_keys.collect(),
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let until = |time: Option<Timestamp>| {
            time.map(|time| format!("  until {}", time.whole_seconds())).unwrap_or_default()
        };
        match self.root_needed_by {
            Some(by) => writeln!(f, "Root key {}: away, and needed by {by}", self.root_key)?,
            None => writeln!(f, "Root key {}: online", self.root_key)?,
        }
        writeln!(f, "Signing keys (serial {}, next rotation {})", self.serial, self.next_rotation)?;
        for key in &self.signing_keys {
            writeln!(f, "  {:8} {}{}", key.state, key.kid, until(key.valid_until))?;
        }
        write!(f, "Encryption keys")?;
        for key in &self.encryption_keys {
            write!(f, "\n  {:8} {}{}", key.state, key.id, until(key.until))?;
        }
        Ok(())
    }
}
