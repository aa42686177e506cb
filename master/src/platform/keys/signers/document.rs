//! Getting the root key's word for the signing keys: a draft goes out, and a document comes back.

use serde::{Deserialize, Serialize};
use wavry_protocol::{
    KeyDocument, KeyStatus, PublicKey, PublishedKey, Signature, SigningKey, Timestamp,
};
use wavry_service::files::Stored;

use super::{MAX_KEYS, Signer, Signers};
use crate::base::clock::DAY;
use crate::platform::keys::schedule::{KeyError, Schedule};

/// A key document that awaits its signature. It holds no secret.
#[derive(Serialize, Deserialize)]
pub(crate) struct Draft {
    pub(crate) serial: u64,
    pub(crate) root_key: PublicKey,
    pub(crate) signing_keys: Vec<PublishedKey>,
}

impl Stored for Draft {
    const VERSION: u32 = 1;
}

impl Draft {
    pub(crate) fn message(&self) -> String {
        KeyDocument::message(self.serial, &self.root_key, &self.signing_keys)
    }

    pub(crate) fn signed(self, signature: Signature) -> KeyDocument {
        KeyDocument::assemble(self.serial, self.root_key, self.signing_keys, signature)
    }
}

impl Signers {
    /// No keys yet, under a root key that is away.
    pub(crate) fn under(root_key: PublicKey) -> Self {
        let document = KeyDocument::assemble(0, root_key, vec![], Signature::from_bytes([0; 64]));
        Self { root: None, document, keys: Vec::new(), revoked: Vec::new() }
    }

    /// A signing key and a standby, under a root key that stays online.
    pub(crate) fn online(
        root: SigningKey,
        schedule: Schedule,
        now: Timestamp,
    ) -> Result<Self, KeyError> {
        let mut signers = Self::under(root.public_key());
        signers.root = Some(root);
        signers.certify_online(schedule, now).map(|()| signers)
    }

    /// Makes keys until there are `standbys`, and lists all with the dates that they need.
    pub(crate) fn draft(&mut self, standbys: usize, schedule: Schedule, now: Timestamp) -> Draft {
        let fresh =
            |signs_from| Signer { key: SigningKey::generate(), published_at: None, signs_from };
        if self.keys.is_empty() {
            self.keys.push(fresh(Some(now)));
        }
        let waiting = self.keys.iter().filter(|signer| signer.signs_from.is_none()).count();
        let room = MAX_KEYS.saturating_sub(self.keys.len());
        self.keys.extend((waiting..standbys).take(room).map(|_| fresh(None)));

        let (yesterday, mut turn_ends) = (now.whole_seconds() - DAY, now);
        let signing_keys = self.keys.iter().enumerate().map(|(at, signer)| {
            turn_ends = match (self.replaced_at(at), signer.signs_from) {
                (Some(replaced), _) => replaced,
                (None, Some(from)) => now.max(from + schedule.period),
                (None, None) => turn_ends + schedule.period,
            };
            PublishedKey {
                kid: signer.kid(),
                public_key: signer.key.public_key(),
                // A relay whose clock is behind should blame its clock, not an unknown key.
                valid_from: self.entry(signer).map_or(yesterday, |k| k.valid_from.min(yesterday)),
                valid_until: (turn_ends + schedule.signing_overlap).whole_seconds(),
                status: signer.signs_from.map_or(KeyStatus::Standby, |_| KeyStatus::Active),
            }
        });
        Draft {
            // By the clock, so that a master restored from an old backup overtakes what relays hold.
            serial: (self.document.serial + 1).max(now.as_millis().unsigned_abs() / 1000),
            root_key: self.document.root_key,
            signing_keys: signing_keys.collect(),
        }
    }

    /// Puts a signed draft into force.
    pub(crate) fn accept(&mut self, document: KeyDocument, now: Timestamp) -> Result<(), KeyError> {
        if document.root_key != self.document.root_key
            || document.verify(&self.document.root_key, 0).is_err()
        {
            return Err(KeyError::Document("this master's root key did not sign it"));
        }
        if document.serial <= self.document.serial {
            return Err(KeyError::Document("it is no newer than the one in force"));
        }
        let lists = |signer: &Signer| {
            let key = signer.key.public_key();
            document.signing_keys.iter().any(|k| k.public_key == key && k.valid_until > now)
        };
        if self.current(now).is_some_and(|signer| !lists(signer)) {
            return Err(KeyError::Document("it leaves out the key that signs; make a new request"));
        }
        self.keys.retain(lists);
        // No relay can hold a document older than the first, so its keys need no notice.
        let published_at = if self.document.serial == 0 { now - DAY } else { now };
        for signer in &mut self.keys {
            signer.published_at.get_or_insert(published_at);
        }
        self.document = document;
        Ok(())
    }

    /// Signs a new document, with a standby, if the root key is at hand.
    pub(crate) fn certify_online(
        &mut self,
        schedule: Schedule,
        now: Timestamp,
    ) -> Result<(), KeyError> {
        let Some(root) = self.root.clone() else {
            return Ok(());
        };
        let draft = self.draft(1, schedule, now);
        let signature = root.sign(draft.message().as_bytes());
        self.accept(draft.signed(signature), now)
    }
}
