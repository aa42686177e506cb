//! Following a master to another URL.
//!
//! Anyone can claim a deployment's id, and could pass the real master's challenge on to be signed.
//! So only the user, or a pin that is the same, can say that a new URL is the same master.

use std::sync::atomic::Ordering;
use std::time::Duration;

use wavry_link::{Link, MasterUrl};

use super::{Account, trust_at};
use crate::home::SavedAccount;
use crate::{Error, Home};

/// How often a program with a socket looks whether `wavry login` has named another URL.
const WATCH: Duration = Duration::from_secs(2);
/// Each move keeps a little memory until the program ends.
const MAX_MOVES: usize = 64;

impl Account {
    /// Returns once the folder has this account at a URL other than `url`.
    pub(crate) async fn moves_from(&self, url: &MasterUrl) {
        loop {
            tokio::time::sleep(WATCH).await;
            if self.has_moved_from(url).await {
                return;
            }
        }
    }

    /// A folder that cannot be read is reported when it is next needed.
    pub(super) async fn has_moved_from(&self, url: &MasterUrl) -> bool {
        let Some(home) = self.home.clone() else { return false };
        let saved = tokio::task::spawn_blocking(move || home.saved_account()).await;
        matches!(saved, Ok(Ok(Some(it))) if it.continues(&self.saved) && it.master != *url)
    }

    /// Goes to the URL in `saved`. The caller holds the login.
    pub(super) fn follow(&self, home: &Home, saved: &SavedAccount) -> Result<(), Error> {
        if self.link.replacements() >= MAX_MOVES {
            return Err(Error::Files(format!(
                "the master's URL in {} has changed over {MAX_MOVES} times; restart this program",
                home.path().display()
            )));
        }
        let link = Link::new(saved.master.clone())?;
        self.trust.replace(trust_at(Some(home.clone()), saved));
        self.link.replace(link);
        self.skew_ms.store(0, Ordering::Relaxed);
        Ok(())
    }
}
