//! A lease that has been decided on, and waits to be issued.

use std::sync::Arc;

use wavry_protocol::Role;
use wavry_protocol::api::{Grant, WithFallbacks};

use super::volunteers::Volunteers;
use crate::base::ids::LoginId;
use crate::fleet::relays::Relay;
use crate::sessions::store::Session;

/// A session with its next lease, as it was decided on without the write lock.
pub(crate) struct PendingLease {
    pub(super) session: Session,
    pub(super) relay: Arc<Relay>,
    /// Whether the session comes to the relay with this lease.
    pub(super) arrives: bool,
    /// With the first lease.
    pub(super) volunteers: Option<Volunteers>,
    pub(super) asker: Role,
    pub(super) login: LoginId,
}

pub(super) enum Decision {
    Issue(Box<PendingLease>),
    Issued(Box<WithFallbacks<Grant>>),
}
