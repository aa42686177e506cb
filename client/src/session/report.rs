//! Gathering a session's figures from its parts.

use std::time::Instant;

use super::{Session, Stats, TrafficClass, channel};

impl Session {
    /// How the session is doing.
    pub fn stats(&self, now: Instant) -> Stats {
        let (packets_received, lost) = self.channel.arrivals();
        Stats {
            sent: self.sent,
            received: self.inboxes[TrafficClass::Datagram as usize].received,
            overflowed: self.inboxes[TrafficClass::Datagram as usize].overflowed,
            bytes_sent: self.paths.bytes_sent,
            bytes_received: self.bytes_received,
            lease_expired: now >= self.renewal.expires(),
            direct: self.paths.is_direct(),
            rtt: self.echoes.rtt,
            max_unsplit: self.paths.usual_room() - channel::OVERHEAD,
            cap_kbps: self.paths.cap.as_ref().map(|cap| cap.hard().get()),
            at_cap: self.paths.cap.as_ref().is_some_and(|cap| cap.is_hit(now)),
            packets_received,
            lost,
            renewals: self.renewal.count(),
            rekeys: self.channel.handshakes().saturating_sub(1),
            peer_silent_for: now.saturating_duration_since(self.channel.last_heard()),
            ..self.paths.relay.stats(now)
        }
    }

    /// As [`Session::stats`], counting only the packets that the relay answers for.
    pub(crate) fn relay_stats(&self, now: Instant) -> Stats {
        let stats = self.stats(now);
        Stats {
            packets_received: stats.packets_received - self.blame.received,
            lost: stats.lost.saturating_add_signed(-self.blame.lost),
            ..stats
        }
    }

    pub(crate) fn relay_is_silent(&self) -> bool {
        self.paths.relay.is_silent()
    }

    /// Whether the relay that the session has just left has turned out not to have been at fault.
    /// It serves the library's own driver and its tests, and is no part of the interface.
    #[doc(hidden)]
    pub fn last_relay_is_blameless(&self) -> bool {
        self.paths.relay.last_is_blameless
    }
}
