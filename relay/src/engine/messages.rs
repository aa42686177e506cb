//! What the two halves of a shard say to each other and to the outside.

use std::sync::Arc;
use std::time::Duration;

use wavry_protocol::packet::{CloseCode, RejectCode};
use wavry_protocol::{Kbps, Role, SessionId, TagKey, WindowSize};

use super::{ConnectionId, DropReason, Limits, MonoTime, Path, Presented, Trust};

/// What the governing lease allows.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(super) deadline: MonoTime,
    pub(super) window: WindowSize,
    pub(super) soft: Kbps,
    pub(super) hard: Kbps,
}

/// An accepted presentation.
pub(crate) struct Bind {
    pub(super) session: SessionId,
    pub(super) role: Role,
    pub(super) path: Path,
    pub(super) key: TagKey,
    pub(super) attempt: u64,
    pub(super) allowance: Allowance,
    /// Whether both peers have come, even if one has since left.
    pub(super) paired: bool,
    /// Sent once the binding is in force, so that the peer's first packet finds it.
    pub(super) ack: Vec<u8>,
}

/// Handed from the registry to the forwarder, which drops it. Whoever sent it learns from that
/// that both are at work.
pub(crate) type LivenessProbe = Arc<dyn Send + Sync>;

/// From the registry to the forwarder.
pub(crate) enum Command {
    Bind(Box<Bind>),
    Send(Path, Vec<u8>),
    Revoke(SessionId),
    Limits(Limits),
    Drain { until: MonoTime },
    LivenessProbe(LivenessProbe),
    Stop,
}

/// To the registry, from its forwarder or from the control side. None is ever dropped.
#[derive(Clone)]
pub(crate) enum Request {
    /// `attempt` names the binding, since a newer one may be on its way to the forwarder.
    Unbound {
        session: SessionId,
        role: Role,
        attempt: u64,
        why: CloseCode,
        bytes: u64,
    },
    /// The forwarder's events pass through here, so that its thread never writes a log.
    Event(Event),
    Trust(Arc<Trust>),
    Limits(Limits),
    Drain {
        until: MonoTime,
    },
    LivenessProbe(LivenessProbe),
    Stop,
}

/// What the forwarder asks for, besides forwarding.
pub(crate) enum Effect {
    Send(Path, Vec<u8>),
    Present(Presented),
    Request(Request),
    /// A peer is bound through this connection with this cap, or is so no more.
    Bound(ConnectionId, Kbps),
    Left(ConnectionId),
}

/// What the registry asks for.
pub(crate) enum Output {
    Command(Command),
    Event(Event),
}

/// Something to count or log. None names a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event {
    Accepted,
    /// `told` is what the peer heard, which hides `cause` from a penalised address.
    Refused {
        cause: RejectCode,
        told: RejectCode,
        why: &'static str,
    },
    Dropped(DropReason),
    Started(SessionId),
    Ended {
        session: SessionId,
        why: CloseCode,
        lasted: Duration,
        bytes: u64,
    },
    OverSoftCap(SessionId),
    /// `source` is a keyed hash of the latest address to be limited.
    SourceLimited {
        source: u32,
        packets: u64,
    },
    SubnetBlocked {
        source: u32,
    },
}
