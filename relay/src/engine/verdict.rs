//! What became of packets.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $label:literal,)*) => {
        /// Every way in which a packet is lost here. It is also the metric's label.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }
        }
    };
}

reasons! {
    /// Not a packet that a peer may send.
    Malformed = "malformed",
    UnknownSession = "unknown_session",
    /// The session is known, but not this sender.
    UnboundAddress = "unbound_address",
    Expired = "expired",
    Revoked = "revoked",
    BadTag = "bad_tag",
    /// Seen before, or behind the window.
    Replay = "replay",
    /// The other peer is not bound.
    NoPeer = "no_peer",
    /// Over the session's hard cap.
    RateLimit = "rate_limit",
    /// Over the session's fair share of a relay that is at its cap.
    RelayLimit = "relay_limit",
    /// A HELLO over its address's allowance.
    SourceLimit = "source_limit",
    BadCookie = "bad_cookie",
    /// A presentation whose queue was full.
    QueueFull = "queue_full",
    /// A presentation whose `attempt` did not grow.
    StaleAttempt = "stale_attempt",
    /// A presentation that rode to the wrong worker in another session's burst.
    Misdirected = "misdirected",
    /// It waited too long for a TCP connection, or was the oldest in a full queue.
    TcpQueue = "tcp_queue",
    /// The kernel would not take it, or its TCP connection has closed.
    SendFailed = "send_failed",
}

/// One worker's counts since they were last taken. They are plain integers, so that counting
/// touches no memory that another core writes.
#[derive(Debug, Default)]
pub(crate) struct Counts {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    pub(crate) cookies: u64,
    pub(crate) dropped: [u64; DropReason::ALL.len()],
}
