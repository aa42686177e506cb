//! The keys that sign leases, in their order of succession: retired, signing, next, standbys.
//!
//! Every key begins as a standby, which the root key has vouched for and relays already accept.
//! Rotation and revocation both promote the first standby, so neither needs the root key.

mod document;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use wavry_protocol::{KeyDocument, Kid, PublishedKey, SigningKey, Timestamp};

pub(crate) use self::document::Draft;
use super::schedule::{KeyError, Schedule};
use crate::base::clock::DAY;

const MAX_KEYS: usize = 32;
/// Past this the oldest revocation is forgotten. Relays keep those that they have heard.
const MAX_REVOKED: usize = 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Signers {
    /// `None` while the root key is away.
    pub(crate) root: Option<SigningKey>,
    pub(crate) document: KeyDocument,
    pub(crate) keys: Vec<Signer>,
    pub(crate) revoked: Vec<Kid>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Signer {
    pub(super) key: SigningKey,
    /// `None` until a document lists it.
    published_at: Option<Timestamp>,
    /// `None` for a standby.
    pub(crate) signs_from: Option<Timestamp>,
}

impl Signer {
    pub(crate) fn kid(&self) -> Kid {
        self.key.public_key().kid()
    }

    fn is_standby(&self) -> bool {
        self.published_at.is_some() && self.signs_from.is_none()
    }
}

impl Signers {
    /// The key that signs at `now`, if relays accept any.
    pub(crate) fn current(&self, now: Timestamp) -> Option<&Signer> {
        let mut usable = self.keys.iter().filter(|signer| {
            signer.signs_from.is_some()
                && self.entry(signer).is_some_and(|k| (k.valid_from..k.valid_until).contains(&now))
        });
        // A key signs early only if no other can.
        usable.clone().rfind(|signer| signer.signs_from <= Some(now)).or_else(|| usable.next())
    }

    pub(crate) fn entry(&self, signer: &Signer) -> Option<&PublishedKey> {
        let key = signer.key.public_key();
        self.document.signing_keys.iter().find(|listed| listed.public_key == key)
    }

    /// When relays stop accepting the key that signs now.
    pub(crate) fn expiry(&self, now: Timestamp) -> Option<Timestamp> {
        Some(self.entry(self.current(now)?)?.valid_until)
    }

    pub(crate) fn next_rotation(&self, schedule: Schedule, now: Timestamp) -> Timestamp {
        let due = self.keys.iter().rev().find_map(|signer| {
            Some((signer.signs_from? + schedule.period).min(self.entry(signer)?.valid_until - DAY))
        });
        due.unwrap_or(now)
    }

    /// When the schedule takes the last standby, unless the root key is online.
    pub(crate) fn root_needed_by(&self, schedule: Schedule, now: Timestamp) -> Option<Timestamp> {
        self.root.is_none().then(|| match self.standbys().checked_sub(1) {
            Some(spare) => self.next_rotation(schedule, now) + schedule.period * spare as u32,
            None => now,
        })
    }

    pub(super) fn is_due(&self, schedule: Schedule, now: Timestamp) -> bool {
        now >= self.next_rotation(schedule, now)
            && (self.standbys() > 0 || self.root.is_some() && self.keys.len() < MAX_KEYS)
    }

    /// Rotates ahead of the schedule, unless a key is already waiting to take over.
    pub(crate) fn rotate(&mut self, schedule: Schedule, now: Timestamp) -> Result<(), KeyError> {
        if self.keys.iter().any(|signer| signer.signs_from > Some(now)) {
            return Ok(());
        }
        // A standby must be left for a revocation.
        match self.root {
            None if self.standbys() < 2 => Err(KeyError::RootNeeded),
            Some(_) if self.keys.len() >= MAX_KEYS => Err(KeyError::TooMany),
            _ => self.promote(schedule, now),
        }
    }

    /// Has the first standby take over, once relays have had time to learn of it.
    pub(super) fn promote(&mut self, schedule: Schedule, now: Timestamp) -> Result<(), KeyError> {
        if self.standbys() == 0 {
            self.certify_online(schedule, now)?;
        }
        let heir = self.keys.iter_mut().find(|signer| signer.is_standby());
        let heir = heir.ok_or(KeyError::RootNeeded)?;
        heir.signs_from = heir.published_at.map(|at| now.max(at + schedule.notice));
        self.certify_online(schedule, now)
    }

    /// Withdraws a key for good, even if that leaves none to sign.
    pub(crate) fn revoke(
        &mut self,
        kid: &Kid,
        schedule: Schedule,
        now: Timestamp,
    ) -> Result<(), KeyError> {
        let Some(at) = self.keys.iter().position(|signer| signer.kid() == *kid) else {
            return if self.revoked.contains(kid) { Ok(()) } else { Err(KeyError::Unknown) };
        };
        let was_signing = self.current(now).is_some_and(|signer| signer.kid() == *kid);
        self.keys.remove(at);
        self.refuse(kid.clone());
        let heir = self.keys.get_mut(at).filter(|heir| was_signing && heir.published_at.is_some());
        if let Some(heir) = heir {
            heir.signs_from = Some(now);
        }
        self.certify_online(schedule, now)
    }

    /// Revokes all that an earlier root key vouched for.
    pub(super) fn revoke_all_of(&mut self, old: Self) {
        let kids = old.revoked.into_iter().chain(old.keys.iter().map(Signer::kid));
        kids.for_each(|kid| self.refuse(kid));
    }

    /// Whether a date is so far ahead that the clock was wrong then, or is now.
    pub(super) fn is_postdated(&self, now: Timestamp) -> bool {
        self.keys.iter().any(|signer| signer.published_at.max(signer.signs_from) > Some(now + DAY))
    }

    /// Brings such dates back, or no key would be valid until the clock had caught up with them.
    pub(super) fn redate(&mut self, schedule: Schedule, now: Timestamp) -> Result<(), KeyError> {
        if !self.is_postdated(now) {
            return Ok(());
        }
        let dates = self.keys.iter_mut().flat_map(|it| [&mut it.published_at, &mut it.signs_from]);
        dates.flatten().for_each(|date| *date = now.min(*date));
        self.certify_online(schedule, now)
    }

    pub(super) fn has_spent(&self, schedule: Schedule, now: Timestamp) -> bool {
        self.first_spent(schedule, now).is_some()
    }

    pub(super) fn drop_spent(
        &mut self,
        schedule: Schedule,
        now: Timestamp,
    ) -> Result<(), KeyError> {
        if !self.has_spent(schedule, now) {
            return Ok(());
        }
        while let Some(at) = self.first_spent(schedule, now) {
            let spent = self.keys.remove(at);
            // Without the root key its dates could not be shortened, so this ends its overlap.
            if self.entry(&spent).is_some_and(|key| key.valid_until > now) {
                self.refuse(spent.kid());
            }
        }
        self.certify_online(schedule, now)
    }

    fn first_spent(&self, schedule: Schedule, now: Timestamp) -> Option<usize> {
        self.keys.iter().enumerate().position(|(at, signer)| {
            self.entry(signer).is_some_and(|key| key.valid_until <= now)
                || self.replaced_at(at).is_some_and(|then| then + schedule.signing_overlap <= now)
        })
    }

    fn replaced_at(&self, at: usize) -> Option<Timestamp> {
        self.keys.get(at + 1)?.signs_from
    }

    fn standbys(&self) -> usize {
        self.keys.iter().filter(|signer| signer.is_standby()).count()
    }

    fn refuse(&mut self, kid: Kid) {
        self.revoked.push(kid);
        self.revoked.drain(..self.revoked.len().saturating_sub(MAX_REVOKED));
    }
}
