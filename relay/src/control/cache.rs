//! What the master has said, kept so that the relay can restart while the master is away.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use wavry_protocol::api::Revocations;
use wavry_protocol::lease::MAX_SKEW;
use wavry_protocol::{KeyDocument, KeyDocumentError, Kid, PublicKey, SessionId, Timestamp};
use wavry_service::files::Stored;

use crate::engine::{Revoked, Trust};

/// Past this, the revocations that run out soonest are let go.
const MAX_SESSIONS: usize = 300_000;
const MAX_KIDS: usize = 4096;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct MasterCache {
    root_key: Option<PublicKey>,
    keys: Option<KeyDocument>,
    /// Each with the end of its last lease.
    revoked_sessions: BTreeMap<SessionId, Timestamp>,
    revoked_kids: BTreeSet<Kid>,
}

impl Stored for MasterCache {
    const VERSION: u32 = 1;
}

impl MasterCache {
    pub(crate) fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("master.json")
    }

    /// Reads the file. Naming another root key than the saved one starts afresh under it.
    pub(crate) fn open(path: &Path, root_key: Option<PublicKey>) -> Result<Self> {
        let saved =
            Self::load(path)?.filter(|saved| root_key.is_none() || root_key == saved.root_key);
        let cache = saved.unwrap_or(Self { root_key, ..Self::default() });
        if let Some(keys) = &cache.keys {
            cache.verify(keys).with_context(|| format!("{} is damaged", path.display()))?;
        }
        Ok(cache)
    }

    pub(crate) fn root_key(&self) -> Option<PublicKey> {
        self.root_key
    }

    pub(crate) fn has_keys(&self) -> bool {
        self.keys.is_some()
    }

    pub(crate) fn trust(&self) -> Trust {
        let revoked = Revoked {
            sessions: self.revoked_sessions.keys().copied().collect(),
            kids: self.revoked_kids.iter().cloned().collect(),
            ..Revoked::default()
        };
        self.keys.as_ref().map(|keys| Trust::in_document(keys, revoked)).unwrap_or_default()
    }

    /// Takes in a key document, pinning its root key if none is yet. Says whether it is new.
    pub(super) fn learn_keys(&mut self, document: KeyDocument) -> Result<bool, KeyDocumentError> {
        self.root_key = Some(self.verify(&document)?);
        // Two documents with one serial could be swapped back and forth, so the first stays.
        let news = self.keys.as_ref().is_none_or(|keys| document.serial > keys.serial);
        if news {
            self.keys = Some(document);
        }
        Ok(news)
    }

    /// Adds revocations and drops those that no lease outlasts. Says whether any is new.
    pub(super) fn learn_revocations(&mut self, revocations: Revocations, now: Timestamp) -> bool {
        let matters = |exp: Timestamp| now < exp + MAX_SKEW;
        let mut news = false;
        for revoked in revocations.sessions.into_iter().filter(|revoked| matters(revoked.exp)) {
            if self.revoked_sessions.get(&revoked.session_id).is_none_or(|&exp| exp < revoked.exp) {
                self.revoked_sessions.insert(revoked.session_id, revoked.exp);
                news = true;
            }
        }
        for kid in revocations.kids.into_iter() {
            news |= self.revoked_kids.len() < MAX_KIDS && self.revoked_kids.insert(kid);
        }
        self.revoked_sessions.retain(|_, exp| matters(*exp));
        if let Some(excess) = self.revoked_sessions.len().checked_sub(MAX_SESSIONS) {
            let mut by_end: Vec<_> =
                self.revoked_sessions.iter().map(|(&id, &exp)| (exp, id)).collect();
            by_end.sort_unstable();
            self.revoked_sessions = by_end[excess..].iter().map(|&(exp, id)| (id, exp)).collect();
        }
        news
    }

    fn verify(&self, document: &KeyDocument) -> Result<PublicKey, KeyDocumentError> {
        let root_key = self.root_key.unwrap_or(document.root_key);
        document.verify(&root_key, self.keys.as_ref().map_or(0, |keys| keys.serial))?;
        Ok(root_key)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use wavry_protocol::SigningKey;
    use wavry_protocol::api::RevokedSession;

    use super::*;

    #[test]
    fn the_first_root_key_is_pinned_and_serials_never_go_back() {
        let (root, other) = (SigningKey::generate(), SigningKey::generate());
        let folder = tempfile::tempdir().unwrap();
        let path = MasterCache::path(folder.path());
        let mut cache = MasterCache::open(&path, None).unwrap();
        assert_eq!(cache.learn_keys(KeyDocument::sign(5, vec![], &root)), Ok(true));
        cache.save(&path).unwrap();

        let mut cache = MasterCache::open(&path, None).unwrap();
        assert_eq!(
            cache.learn_keys(KeyDocument::sign(6, vec![], &other)),
            Err(KeyDocumentError::BadSignature)
        );
        assert_eq!(
            cache.learn_keys(KeyDocument::sign(4, vec![], &root)),
            Err(KeyDocumentError::Rollback { offered: 4, held: 5 })
        );
        assert_eq!(cache.learn_keys(KeyDocument::sign(5, vec![], &root)), Ok(false));

        let mut cache = MasterCache::open(&path, Some(other.public_key())).unwrap();
        assert!(!cache.has_keys());
        assert_eq!(
            cache.learn_keys(KeyDocument::sign(9, vec![], &root)),
            Err(KeyDocumentError::BadSignature)
        );
        assert_eq!(cache.learn_keys(KeyDocument::sign(1, vec![], &other)), Ok(true));
    }

    #[test]
    fn a_revocation_is_kept_until_no_lease_can_outlast_it() {
        let (exp, session_id) = (Timestamp::from_millis(1_000_000), SessionId::random());
        let mut cache = MasterCache::default();
        let revoked =
            Revocations { sessions: vec![RevokedSession { session_id, exp }], kids: vec![] };
        assert!(cache.learn_revocations(revoked.clone(), exp));
        assert!(!cache.learn_revocations(revoked, exp));
        cache.learn_revocations(Revocations::default(), exp + MAX_SKEW - Duration::from_millis(1));
        assert!(cache.revoked_sessions.contains_key(&session_id));
        cache.learn_revocations(Revocations::default(), exp + MAX_SKEW);
        assert!(cache.revoked_sessions.is_empty());
    }
}
