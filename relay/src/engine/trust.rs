//! Whose leases the relay honours, and which it no longer does.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::{Jti, KeyDocument, Kid, PublicKey, SessionId, Timestamp};

/// A snapshot, replaced whole when anything changes.
#[derive(Debug, Default)]
pub(crate) struct Trust {
    /// Each key, and when it may be used if that is limited.
    keys: HashMap<Arc<Kid>, (PublicKey, Option<Range<Timestamp>>)>,
    pub(super) revoked: Revoked,
}

#[derive(Debug, Default)]
pub(crate) struct Revoked {
    pub(crate) sessions: HashSet<SessionId>,
    pub(crate) jtis: HashSet<Jti>,
    pub(crate) kids: HashSet<Kid>,
}

impl Trust {
    /// Trusts keys that the operator gave.
    pub(crate) fn in_keys(keys: &[PublicKey], revoked: Revoked) -> Self {
        Self { keys: keys.iter().map(|key| (key.kid().into(), (*key, None))).collect(), revoked }
    }

    /// Trusts the keys of a document that has been verified.
    pub(crate) fn in_document(document: &KeyDocument, revoked: Revoked) -> Self {
        let keys = document.signing_keys.iter();
        let keys = keys.map(|key| {
            (key.kid.clone().into(), (key.public_key, Some(key.valid_from..key.valid_until)))
        });
        Self { keys: keys.collect(), revoked }
    }

    /// The key, and a copy of its id that all its sessions can share.
    pub(super) fn key(
        &self,
        kid: &Kid,
        now: Timestamp,
        skew: Duration,
    ) -> Result<(&PublicKey, &Arc<Kid>), &'static str> {
        match self.keys.get_key_value(kid) {
            None => Err("its key is unknown"),
            Some((_, (_, Some(valid))))
                if !(valid.start - skew..valid.end + skew).contains(&now) =>
            {
                Err("its key is not valid at this time; check this machine's clock")
            }
            Some((kid, (key, _))) => Ok((key, kid)),
        }
    }
}
