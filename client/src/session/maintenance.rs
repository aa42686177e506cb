//! What an open session does besides carrying data: echoes, probes and cover.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::channel::{Control, Echo, Padding};
use super::direct::Outgoing;
use super::{Session, mtu};

/// How long after the last data a session still watches its path closely.
const BUSY_FOR: Duration = Duration::from_secs(3);
/// Sets the ECHOs of rounds apart from the usual ones, which count up from 0.
const ROUND_ECHO: u32 = 0xffff_0000;

impl Session {
    pub(super) fn maintenance_timer(&self) -> Option<Instant> {
        if !self.has_opened() {
            return None;
        }
        let echo = self.echoes.next_timer(&self.own_echo()).unwrap_or(self.began);
        let next_send = self.cover.iter().map(|cover| cover.next_timer()).fold(echo, Instant::min);
        let expiry = self.paths.direct.is_permitted().then(|| self.renewal.expires());
        [self.paths.has_any().then_some(next_send), expiry, self.paths.next_timer(self.is_busy())]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn maintain(&mut self, now: Instant) {
        if !self.has_opened() {
            return;
        }
        self.busy_until.take_if(|until| now >= *until);
        self.peer_busy_until.take_if(|until| now >= *until);
        self.paths.relay.busy = self.is_busy();
        // No relay stands on a direct path, so each end holds it to the lease.
        let is_leased = now < self.renewal.expires() && !self.paths.relay.health.is_revoked();
        self.paths.direct.permit(now, is_leased && !self.options.relay_only);
        self.paths.run_timers(now, self.is_busy());
        self.send_direct_control(now);
        if !self.paths.has_any() {
            return;
        }
        if let Some(echo) = self.echoes.poll(now, self.own_echo()) {
            self.channel.control(now, &Control::Echo(echo), 0, &mut self.paths);
        }
        let (sent, size) = (self.paths.bytes_sent, self.paths.mtu());
        for _ in 0..self.cover.as_mut().map_or(0, |cover| cover.poll(now, sent, size)) {
            self.paths.prepare(now, 0);
            self.channel.keepalive(now, &mut self.paths);
            self.compare_paths(now);
        }
    }

    pub(super) fn note_data(&mut self, now: Instant) {
        (self.busy_until, self.paths.relay.busy) = (Some(now + BUSY_FOR), true);
    }

    /// To be called with each packet of a flow, either way.
    pub(super) fn compare_paths(&mut self, now: Instant) {
        let Some(probes) = self.paths.begin_round(now) else {
            return;
        };
        self.send_direct_control(now);
        if probes.through_relay {
            let echo = Echo { number: ROUND_ECHO | u32::from(probes.number), ..self.own_echo() };
            self.channel.test_echo(now, echo, probes.size, &mut self.paths.relay.unwatched());
        }
    }

    /// `from` is the address that it came straight from, if it did.
    pub(super) fn on_control(&mut self, now: Instant, from: Option<SocketAddr>, message: Control) {
        match (message, from) {
            (Control::Echo(echo), _) => self.on_echo(now, echo),
            (Control::Candidates(candidates), _) => {
                self.paths.direct.on_candidates(now, &candidates)
            }
            (Control::Probe(nonce), Some(from)) => self.paths.direct.on_probe(from, nonce),
            (Control::Proof(nonce), Some(from)) => self.paths.on_proof(now, from, nonce),
            (Control::Probe(_) | Control::Proof(_), None) => {}
        }
    }

    pub(super) fn send_direct_control(&mut self, now: Instant) {
        for outgoing in std::mem::take(&mut self.paths.direct.outgoing) {
            match outgoing {
                Outgoing::Announce(candidates) => {
                    self.channel.control(now, &Control::Candidates(candidates), 0, &mut self.paths)
                }
                Outgoing::Send { to, message, size, unbatched } => self.channel.control(
                    now,
                    &message,
                    size,
                    &mut self.paths.direct_to(to, unbatched),
                ),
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

    fn on_echo(&mut self, now: Instant, echo: Echo) {
        self.paths.peer_leg = usize::from(echo.leg).max(mtu::BASE);
        self.paths.peer_is_on_tcp = echo.tcp;
        let asked = if echo.pad { Padding::Classes } else { Padding::Off };
        self.channel.padding = self.own_padding().max(asked);
        // Its large packets may be vanishing on this end's leg, which only this end can find out.
        if echo.busy {
            self.peer_busy_until = Some(now + BUSY_FOR);
        }
        if echo.reply && echo.number >= ROUND_ECHO {
            return self.paths.selection.on_relayed_answer(now, echo.number as u16);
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
            tcp: self.paths.relay.is_on_tcp(),
            leg: self.paths.leg.size() as u16,
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.own_echo().busy || self.peer_busy_until.is_some()
    }
}
