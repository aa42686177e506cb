//! Gathering a session's figures from its parts.

use std::time::Instant;

use super::channel::{self, Carrier};
use super::{Session, Stats, TrafficClass};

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
            direct: self.paths.direct.path().is_some(),
            rtt: self.echoes.rtt,
            max_unsplit: self.paths.room() - channel::OVERHEAD,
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
        let (stats, (received, lost)) = (self.stats(now), self.direct_arrivals);
        let lost = stats.lost.saturating_add_signed(-lost);
        Stats { packets_received: stats.packets_received - received, lost, ..stats }
    }
}
