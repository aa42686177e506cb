//! Why trust fails, and what to tell the user.

use wavry_protocol::DeviceId;
use wavry_protocol::ring::RingError;

/// Why a device, or the master's account of one, is not trusted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Distrust {
    /// This device is not in its account's ring.
    #[error(
        "this device is not approved yet; run `wavry device approve {0}` on a device that is, or `wavry recover` here if none is left"
    )]
    NotApproved(DeviceId),
    /// The master serves another ring than the one pinned for this account, or for the user named.
    #[error("{}", replaced(.0.as_deref()))]
    Replaced(Option<String>),
    /// The master serves an older ring than one seen before, a fork of it, or none.
    #[error("{}", rewritten(.0.as_deref()))]
    Rewritten(Option<String>),
    /// The master serves an entry that no member made.
    #[error(
        "the master serves a false device ring, in which {0}; tell the master's admin, since it may be broken into"
    )]
    Forged(RingError),
    /// The master serves a vault other than the one that the ring names.
    #[error(
        "the account's pins and shares cannot be read; tell the master's admin, since it may be broken into"
    )]
    BadVault,
    /// The other end's key is in no ring that it should be in.
    #[error(
        "the master named a device that its owner never approved; tell the master's admin, since it may be broken into"
    )]
    UnknownKey,
    /// The master sent a user with whom the host's owner has not shared it.
    #[error(
        "the master sent a user with whom this host is not shared; run `wavry share` again if it should be"
    )]
    NotShared,
    /// The device to be approved asked to join some other ring.
    #[error(
        "that device was shown another ring than this one; do not use it as a host, and tell the master's admin, since it may be broken into"
    )]
    MisledDevice,
    /// The ring that the master serves is not the one that the caller named.
    #[error(
        "the master serves another ring than that; take the mark afresh from `wavry device list` on a device in that ring"
    )]
    UnexpectedRing,
}

fn replaced(user: Option<&str>) -> String {
    let (whose, flag) = wording(user);
    let or = if user.is_some() { ", or `wavry share` with `--ring MARK`" } else { "" };
    format!(
        "{whose} device ring has been replaced; if that was a recovery, get the new ring's mark from `wavry device list` on the recovered device, and run `wavry device accept MARK{flag}` here{or}"
    )
}

fn rewritten(user: Option<&str>) -> String {
    let (whose, flag) = wording(user);
    format!(
        "the master serves an old or altered copy of {whose} device ring; ask its admin, and only if it was restored from a backup run `wavry device accept MARK{flag}` with the mark that a device in the ring shows"
    )
}

fn wording(user: Option<&str>) -> (String, String) {
    match user.map(str::escape_debug) {
        Some(user) => (format!("{user}'s"), format!(" --user {user}")),
        None => ("this account's".into(), String::new()),
    }
}
