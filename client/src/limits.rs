//! The bounds that both sessions and errors name.

/// The longest datagram that can be sent: the most that UDP carries over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;
