//! CUBIC, with room for a probe however full the window is.
//!
//! QUIC doubles its wait after each unanswered probe, and holds back even keep-alives while the
//! window is full of lost packets. Alone, it would sit out an outage of ten minutes for up to ten
//! more. With this, a keep-alive still leaves, and its acknowledgement starts the recovery.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// After this long without sending, a packet may go. It is less than the keep-alive interval.
const STALL: Duration = Duration::from_secs(1);

pub(super) struct ProbingCubic;

struct Window {
    cubic: Box<dyn Controller>,
    /// No less than the bytes in flight.
    in_flight: u64,
    last_sent: Instant,
    mtu: u16,
}

impl ControllerFactory for ProbingCubic {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Arc::new(CubicConfig::default()).build(now, mtu);
        Box::new(Window { cubic, in_flight: 0, last_sent: now, mtu })
    }
}

impl Controller for Window {
    fn window(&self) -> u64 {
        let (window, with_probe) = (self.cubic.window(), self.in_flight + 2 * u64::from(self.mtu));
        if with_probe > window && self.last_sent.elapsed() >= STALL { with_probe } else { window }
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        (self.in_flight, self.last_sent) = (self.in_flight + bytes, now);
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.in_flight = in_flight;
        self.cubic.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MTU: u16 = 1200;

    #[test]
    fn a_full_window_makes_room_for_a_probe_only_after_a_stall() {
        let (now, full) = (Instant::now(), 1 << 20);
        let mut window = Arc::new(ProbingCubic).build(now, MTU);
        window.on_sent(now - STALL, full, 1);
        assert!((full + u64::from(MTU) + 1..full + 3 * u64::from(MTU)).contains(&window.window()));
        window.on_sent(now + Duration::from_secs(3600), MTU.into(), 2);
        assert_eq!(window.window(), window.initial_window());
    }
}
