//! What the registry remembers of one session.

use std::sync::Arc;

use smallvec::SmallVec;
use wavry_protocol::lease::Lease;
use wavry_protocol::{Jti, Kid, TagKey, Timestamp};

use crate::engine::messages::Allowance;
use crate::engine::shared::{Fingerprint, Permit};
use crate::engine::time::MinuteCounter;
use crate::engine::{MonoTime, Shared};

/// Leases remembered for one session: two hours' worth.
const MAX_LEASES: usize = 32;
/// A LEASE_ACK less its header: an ephemeral key, the terms and their tag.
const ACK_BODY_LEN: usize = 32 + 28 + 16;

pub(super) struct Record {
    /// The peers' keys, as its leases name them.
    pub(super) keys: Fingerprint,
    pub(super) peers: [Option<Peer>; 2],
    /// In order of `exp`. The last governs.
    pub(super) leases: SmallVec<[Seen; 1]>,
    /// The governing lease's key.
    pub(super) kid: Arc<Kid>,
    pub(super) allowance: Allowance,
    pub(super) revoked: bool,
    /// While a peer is bound: its place among the relay's sessions, and since when.
    pub(super) active: Option<(Permit, MonoTime)>,
    /// When to forget it, if nobody is bound by then.
    pub(super) keep_until: MonoTime,
    pub(super) bytes: u64,
    _held: Permit,
}

pub(super) struct Seen {
    pub(super) jti: Jti,
    exp: Timestamp,
    at: MonoTime,
}

pub(super) struct Peer {
    pub(super) key: TagKey,
    pub(super) attempt: u64,
    /// The last lease that it presented.
    pub(super) jti: Fingerprint,
    pub(super) presentations: MinuteCounter,
    pub(super) binding: Option<Binding>,
}

/// The presentation that bound a peer, kept to answer its repeats.
pub(super) struct Binding {
    pub(super) address: Fingerprint,
    pub(super) datagram: Fingerprint,
    pub(super) ack_body: [u8; ACK_BODY_LEN],
}

impl Record {
    /// A record that [`Self::adopt`] has yet to be called on.
    pub(super) fn new(
        keys: Fingerprint,
        kid: Arc<Kid>,
        allowance: Allowance,
        held: Permit,
    ) -> Self {
        Self {
            keys,
            peers: [None, None],
            leases: SmallVec::new(),
            kid,
            allowance,
            revoked: false,
            active: None,
            keep_until: allowance.deadline,
            bytes: 0,
            _held: held,
        }
    }

    /// When the relay first saw a lease that outlasts this one, if it has.
    pub(super) fn replaced_at(&self, lease: &Lease) -> Option<MonoTime> {
        let later = self.position(lease).map_or_else(|gap| gap, |known| known + 1);
        self.leases[later..].iter().map(|seen| seen.at).min()
    }

    /// The `exp` that would govern once `lease` is adopted.
    pub(super) fn exp_with(&self, lease: &Lease) -> Timestamp {
        self.leases.last().map_or(lease.exp, |seen| seen.exp.max(lease.exp))
    }

    /// Whether `lease` is new here and outlasts the others.
    pub(super) fn would_govern(&self, lease: &Lease) -> bool {
        self.position(lease) == Err(self.leases.len())
    }

    /// Remembers `lease`. Expired ones stay, since revoking any of them revokes the session, and
    /// the first stays for good, since it is the one that an operator is likeliest to have.
    pub(super) fn adopt(&mut self, now: MonoTime, lease: &Lease, shared: &Shared) {
        if let Err(gap) = self.position(lease) {
            self.leases.reserve_exact(1);
            self.leases.insert(gap, Seen { jti: lease.jti, exp: lease.exp, at: now });
        }
        if self.leases.len() > MAX_LEASES {
            shared.jtis.remove(&shared.fingerprint(self.leases.remove(1).jti));
        }
    }

    /// Where `lease` is, or where it would go. Of two with one `exp`, the newcomer goes last.
    fn position(&self, lease: &Lease) -> Result<usize, usize> {
        let known = self.leases.iter().position(|seen| seen.jti == lease.jti);
        known.ok_or_else(|| self.leases.partition_point(|seen| seen.exp <= lease.exp))
    }
}
