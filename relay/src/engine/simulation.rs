//! The engine on virtual time, for the client's tests. It is no part of the interface.

use std::net::SocketAddr;
use std::time::Duration;

use wavry_protocol::{NoiseKey, RelayId, SessionId, SigningKey, Timestamp};

use super::harness::{self, Harness, Pair};
use super::{DropReason, Request};

/// One shard, with no socket or thread. Every one has the same id and keys.
pub struct VirtualRelay(Harness);

impl Default for VirtualRelay {
    fn default() -> Self {
        Self(Harness::new())
    }
}

impl VirtualRelay {
    /// The id that its leases must name.
    pub const ID: RelayId = harness::RELAY_ID;

    /// The key whose leases it honours.
    pub fn issuer() -> SigningKey {
        harness::issuer()
    }

    /// The key to which peers present their leases.
    pub fn noise_key() -> NoiseKey {
        harness::noise_secret().public_key()
    }

    /// One that has room for a single session, and holds one already.
    pub fn full() -> Self {
        let mut relay = Harness::with(|settings| settings.max_sessions = 1);
        Pair::bound(&mut relay, 1);
        Self(relay)
    }

    /// Sets the clock by which it judges leases.
    pub fn set_wall_clock(&mut self, now: Timestamp) {
        self.0.now.wall = now;
    }

    /// Takes in one datagram.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8]) {
        let sent = self.0.receive(from, datagram);
        self.0.sent.extend(sent);
    }

    /// What it has sent since this was last called, and to whom.
    pub fn take_sent(&mut self) -> Vec<(SocketAddr, Vec<u8>)> {
        std::mem::take(&mut self.0.sent)
    }

    /// How long until a timer falls due, if one is set.
    pub fn next_timer(&self) -> Option<Duration> {
        Some(self.0.next_timer()?.since(self.0.now.mono))
    }

    /// Lets time pass.
    pub fn advance(&mut self, time: Duration) {
        self.0.advance(time);
    }

    /// Tells its peers that it will stop after `time`.
    pub fn drain(&mut self, time: Duration) {
        self.0.submit(Request::Drain { until: self.0.now.mono + time });
    }

    /// Closes every session.
    pub fn stop(&mut self) {
        self.0.submit(Request::Stop);
    }

    /// Makes `session` the one that is revoked.
    pub fn revoke(&mut self, session: SessionId) {
        self.0.revoke(|revoked| _ = revoked.sessions.insert(session));
    }

    /// From now on it gives cookies, and answers no presentation.
    pub fn stall_handshakes(&mut self) {
        self.0.handshaker_busy = true;
    }

    /// From now on it answers PINGs, and forwards nothing.
    pub fn black_hole(&mut self) {
        self.0.black_hole = true;
    }

    /// How many sessions have a peer bound.
    pub fn sessions(&self) -> u32 {
        self.0.shared.sessions()
    }

    /// How many packets its replay windows have dropped.
    pub fn replays_dropped(&self) -> u64 {
        self.0.dropped(DropReason::Replay)
    }
}
