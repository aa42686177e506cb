//! Telling a program that shares this folder from one that runs on a copy of it.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use crate::Home;

/// A host's mark in its folder: a shared lock while it runs, and the file's time at each claim of
/// its name. The time shows a program that has come and gone.
pub(crate) struct Presence {
    file: File,
    claimed_at: Option<SystemTime>,
}

impl Presence {
    /// `None` if the folder does not allow it. Nothing is then taken for a copy.
    pub(super) fn enter(home: &Home) -> Option<Self> {
        let path = home.path().join("host.lock");
        let file =
            File::options().create(true).read(true).append(true).mode(0o600).open(path).ok()?;
        file.lock_shared().ok()?;
        Some(Self { file, claimed_at: None })
    }

    pub(super) fn note_claim(&mut self) {
        let noted = self.file.set_modified(SystemTime::now());
        self.claimed_at = noted.ok().and_then(|()| self.last_claim());
    }

    /// Whether no other program hosts from this folder, or has since this one's last claim.
    pub(super) fn is_alone(&self) -> bool {
        self.claimed_at.is_some()
            && self.last_claim() == self.claimed_at
            && self.file.try_lock().is_ok()
    }

    fn last_claim(&self) -> Option<SystemTime> {
        self.file.metadata().and_then(|it| it.modified()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_is_not_alone_beside_another_or_after_one_that_came_and_went() {
        let home = Home::at(std::env::temp_dir().join(format!("wavry-{}", fastrand::u64(..))));
        drop(home.lock().unwrap());
        let claiming = || {
            let mut presence = Presence::enter(&home).unwrap();
            presence.note_claim();
            presence
        };
        assert!(claiming().is_alone());

        let earlier = claiming();
        assert!(!claiming().is_alone());
        earlier.file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        assert!(!earlier.is_alone());
        std::fs::remove_dir_all(home.path()).unwrap();
    }
}
