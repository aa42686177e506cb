//! The relay's own packets, as against those that it forwards.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::packet::{CloseCode, Content, Header, Kind, MIN_PING_BODY, Packet};

use super::handshake::BindState;
use super::{Binding, canonical, is_connection};
use crate::session::retry::Retry;

impl Binding {
    pub(in crate::session) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        packet: &Packet<'_>,
        datagram: &[u8],
    ) {
        let (from, kind) = (canonical(from), packet.header.kind);
        let expected = Header::to_peer(kind, self.presenter.role, self.presenter.session);
        if !self.knows(from) || packet.header != expected {
            return;
        }
        self.answered = true;
        // A COOKIE alone shows too little, since it is small.
        self.heard_udp |= matches!(kind, Kind::LeaseAck | Kind::LeaseReject)
            && !is_connection(from)
            && self.is_current(from);
        match packet.content {
            Content::Cookie { cookie, observed } => {
                if !is_connection(from) {
                    self.observed = Some(observed);
                }
                self.on_cookie(now, from, cookie);
            }
            Content::Ack => self.on_ack(now, datagram),
            Content::Reject { cookie, code } => self.on_reject(from, cookie, code),
            Content::Tagged { seq, body } => self.on_tagged(now, kind, seq, body, datagram),
            _ => {}
        }
    }

    fn on_tagged(&mut self, now: Instant, kind: Kind, seq: u64, body: &[u8], datagram: &[u8]) {
        let is_current = self.path.as_ref().is_some_and(|path| self.is_current(path.to));
        let Some(path) = self.path.as_mut() else {
            return;
        };
        if !path.authenticates(seq, datagram) {
            let old = self.migration.as_mut().and_then(|migration| migration.old.as_mut());
            if let Some(old) = old
                && old.authenticates(seq, datagram)
                && kind == Kind::Pong
            {
                old.heard(now, false);
                self.last_is_blameless = true;
            }
            return;
        }
        // It may answer again before the session is bound at the next.
        self.last_is_blameless |= kind == Kind::Pong && !is_current;
        match (kind, body) {
            (Kind::Pong, _) if body.len() > MIN_PING_BODY => {
                (self.sized_pong, path.narrow, self.tcp.sought) =
                    (Some(datagram.len()), false, false)
            }
            (Kind::Pong, _) => {
                path.on_pong(now, body.first_chunk().copied().map_or(0, u64::from_be_bytes))
            }
            (Kind::Drain, &[a, b, c, d, ..]) => {
                path.stops_at =
                    Some(now + Duration::from_millis(u32::from_be_bytes([a, b, c, d]).into()));
                if is_current {
                    self.health.mark_unfit();
                }
            }
            // An older CLOSE may be for a binding that has been replaced since.
            (Kind::Close, &[high, low, ..]) if path.is_newest(seq) => {
                path.closed = true;
                let code = CloseCode::from_wire(u16::from_be_bytes([high, low]));
                self.health.on_closed(code);
                if code == Some(CloseCode::ShutDown) && is_current {
                    self.health.mark_unfit();
                }
                // The pause spreads out the peers that one relay has closed together.
                let pause = Duration::from_millis(self.jitter.u64(50..250));
                self.handshake.get_or_insert(BindState::Hello(Retry::at(now + pause)));
            }
            _ => {}
        }
    }
}
