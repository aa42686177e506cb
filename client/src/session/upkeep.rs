//! What an open session does besides carrying data: echoes, probes and cover.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::channel::{Control, Echo, Padding};
use super::direct::Errand;
use super::{Session, mtu};

/// How long after the last data a session still watches its path closely.
pub(super) const BUSY_FOR: Duration = Duration::from_secs(3);

impl Session {
    pub(super) fn upkeep_timer(&self) -> Option<Instant> {
        if !self.has_opened() {
            return None;
        }
        let echo = self.echoes.next_timer(&self.own_echo()).unwrap_or(self.began);
        let speech = self.cover.iter().map(|cover| cover.next_timer()).fold(echo, Instant::min);
        let expiry = self.paths.direct.is_permitted().then(|| self.renewal.expires());
        [self.paths.has_any().then_some(speech), expiry, self.paths.next_timer(self.watches())]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn upkeep(&mut self, now: Instant) {
        if !self.has_opened() {
            return;
        }
        self.busy_until.take_if(|until| now >= *until);
        self.peer_busy_until.take_if(|until| now >= *until);
        // No relay stands on a direct path, so each end holds it to the lease.
        let is_leased = now < self.renewal.expires() && !self.paths.relay.health.is_revoked();
        self.paths.direct.permit(now, is_leased && !self.options.relay_only);
        self.paths.run_timers(now, self.watches());
        self.run_errands(now);
        if !self.paths.has_any() {
            return;
        }
        if let Some(echo) = self.echoes.poll(now, self.own_echo()) {
            self.channel.control(now, &Control::Echo(echo), 0, &mut self.paths);
        }
        let (sent, size) = (self.paths.bytes_sent, self.paths.mtu());
        for _ in 0..self.cover.as_mut().map_or(0, |cover| cover.poll(now, sent, size)) {
            self.channel.keepalive(now, &mut self.paths);
        }
    }

    /// `from` is the address that it came straight from, if it did.
    pub(super) fn obey(&mut self, now: Instant, from: Option<SocketAddr>, message: Control) {
        match (message, from) {
            (Control::Echo(echo), _) => self.echoed(now, echo),
            (Control::Candidates(word), _) => self.paths.direct.told(now, &word),
            (Control::Probe(nonce), Some(from)) => self.paths.direct.probed(from, nonce),
            (Control::Proof(nonce), Some(from)) => self.paths.direct.proved(now, from, nonce),
            (Control::Probe(_) | Control::Proof(_), None) => {}
        }
    }

    pub(super) fn run_errands(&mut self, now: Instant) {
        for errand in std::mem::take(&mut self.paths.direct.errands) {
            match errand {
                Errand::Tell(word) => {
                    self.channel.control(now, &Control::Candidates(word), 0, &mut self.paths)
                }
                Errand::Send { to, message, size, solo } => {
                    self.channel.control(now, &message, size, &mut self.paths.straight(to, solo))
                }
            }
        }
    }

    pub(super) fn own_padding(&self) -> Padding {
        match (self.options.cover_kbps, self.options.pad) {
            (1.., _) => Padding::Full,
            (0, true) => Padding::Classes,
            (0, false) => Padding::Off,
        }
    }

    fn echoed(&mut self, now: Instant, echo: Echo) {
        self.paths.peer_leg = usize::from(echo.leg).max(mtu::BASE);
        let asked = if echo.pad { Padding::Classes } else { Padding::Off };
        self.channel.padding = self.own_padding().max(asked);
        // Its large packets may be vanishing on this end's leg, which only this end can find out.
        if echo.busy {
            self.peer_busy_until = Some(now + BUSY_FOR);
        }
        if echo.reply {
            return self.echoes.replied(now, echo.number);
        }
        let reply = Echo { number: echo.number, reply: true, ..self.own_echo() };
        self.channel.control(now, &Control::Echo(reply), 0, &mut self.paths);
    }

    fn own_echo(&self) -> Echo {
        Echo {
            number: 0,
            reply: false,
            // Under cover, the pace of probes must not give away when there is data.
            busy: self.busy_until.is_some() || self.cover.is_some(),
            pad: self.own_padding() != Padding::Off,
            leg: self.paths.leg.size() as u16,
        }
    }

    fn watches(&self) -> bool {
        self.own_echo().busy || self.peer_busy_until.is_some()
    }
}
