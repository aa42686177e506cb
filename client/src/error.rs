//! What can go wrong, and how sessions end.

use std::io;

use wavry_link::LinkError;
use wavry_protocol::packet::RejectCode;

use crate::limits::MAX_DATAGRAM;
use crate::{Distrust, RingError};

/// A call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The master could not be reached, or refused.
    #[error(transparent)]
    Master(#[from] LinkError),
    /// The session is over.
    #[error(transparent)]
    Ended(#[from] Ending),
    /// The datagram is longer than [`MAX_DATAGRAM`]. The session goes on.
    #[error("a datagram of {0} bytes is over the limit of {MAX_DATAGRAM}")]
    TooLarge(usize),
    /// The device must log in with the password.
    #[error("this device is not logged in, or its login has been ended; run `wavry login`")]
    NotLoggedIn,
    /// A device, or what the master says of one, is not to be trusted.
    #[error(transparent)]
    Distrust(#[from] Distrust),
    /// The account's ring does not allow that change.
    #[error("the device ring cannot be changed so, as {0}; see `wavry device list`")]
    Ring(RingError),
    /// No device with that id waits for approval.
    #[error(
        "no device with that id is waiting; run `wavry login` on it, and copy the id that it shows"
    )]
    UnknownDevice,
    /// The other user has no device ring.
    #[error("that user has no device yet; ask them to run `wavry login`")]
    NoDevices,
    /// The device's key is encrypted, and its [`Home`](crate::Home) was given no passphrase.
    #[error("this device's key is encrypted; give its passphrase")]
    PassphraseNeeded,
    /// The passphrase does not decrypt the device's key.
    #[error("the passphrase is wrong for this device's key; try again")]
    WrongPassphrase,
    /// The device's files could not be read or written.
    #[error("{0}")]
    Files(String),
    /// A socket could not be opened, or the relay's name could not be resolved.
    #[error("{0}")]
    Network(#[from] io::Error),
}

impl Error {
    /// The master's stable code, such as `totp_required` or `host_offline`, if it refused.
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Master(error) | Self::Ended(Ending::NotRenewed(error)) => error.code(),
            _ => None,
        }
    }
}

/// Why a session is over.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Ending {
    /// This end or the other closed it.
    #[error("the session was closed; connect again if you still need it")]
    Closed,
    /// The master revoked it: by an admin's act, with a ban, or with a share that was withdrawn.
    #[error(
        "the session was revoked by an admin, a ban or a withdrawn share; connect again, and if that is refused ask the host's owner or the master's admin"
    )]
    Revoked,
    /// An admin banned its relay. A new session would get another.
    #[error("the session's relay was banned; connect again")]
    RelayBanned,
    /// The login that it depended on has ended.
    #[error("this device's login has ended; run `wavry login`")]
    LoggedOut,
    /// The master refused, for good, to renew its lease.
    #[error("the master will not renew the lease: {0}")]
    NotRenewed(LinkError),
    /// Nothing ever came from the relay.
    #[error(
        "the relay does not answer; check that UDP is not blocked on this network or at the relay, and if the relay is on this network, log in at the master's address on it, since the router may not let its public address be reached from inside"
    )]
    RelayUnreachable,
    /// The relay never accepted the lease.
    #[error("the relay refused the lease: {}", explain(*.0))]
    RelayRefused(RejectCode),
    /// The other device never came, or has been silent for too long.
    #[error(
        "the other device does not answer; check that it is awake and online, then connect again"
    )]
    PeerUnreachable,
    /// The other device ended the session before it had opened, though this one had reached the
    /// relay.
    #[error(
        "the other device gave up before it reached the relay; its own log says why, and `wavry doctor` there tests its network"
    )]
    PeerGaveUp,
    /// This device has learnt that the other was removed or its share withdrawn, or can no longer
    /// read its record of whom it trusts.
    #[error(
        "the other device is no longer trusted, or trust.json cannot be read; see `wavry device list` and `wavry share`"
    )]
    Distrusted,
    /// Whoever answered does not hold the key that the master named.
    #[error(
        "the other end is not the device that the master named; tell the master's admin, since the relay or the master may be tampered with"
    )]
    WrongPeer,
}

fn explain(code: RejectCode) -> &'static str {
    match code {
        RejectCode::Expired => {
            "it has expired, or the relay's clock is ahead; tell the master's admin"
        }
        RejectCode::Invalid => "it is not valid there; tell the master's admin",
        RejectCode::WrongRelay => "it is for another relay; tell the master's admin",
        RejectCode::Full => "the relay is full or stopping; try again shortly",
        RejectCode::Revoked => "it was revoked; connect again",
        RejectCode::RateLimited => {
            "too many attempts came from this address; try again in a minute"
        }
        RejectCode::NotYetValid => {
            "it is not yet valid, so the relay's clock is behind; tell the master's admin"
        }
        _ => "tell the master's admin",
    }
}
