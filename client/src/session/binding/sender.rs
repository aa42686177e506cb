//! Numbering, tagging and queueing a peer's packets, whichever relay they are for.

use std::time::Instant;

use wavry_protocol::packet::{BODY_OFFSET, CloseCode, Header, Kind, MIN_PING_BODY};
use wavry_protocol::{Role, SessionId};

use super::path::Path;
use crate::session::channel::Carrier;
use crate::session::outbox::{Outbox, Unbatched};

pub(in crate::session) struct Sender {
    role: Role,
    session: SessionId,
    /// The number of the last tagged packet. It never restarts.
    counter: u64,
    pub(in crate::session) outbox: Outbox,
}

impl Sender {
    pub(super) fn new(role: Role, session: SessionId) -> Self {
        Self { role, session, counter: 0, outbox: Outbox::default() }
    }

    pub(super) fn ping(&mut self, now: Instant, path: &mut Path) {
        self.uncounted_ping(now, path);
        path.on_ping_sent(now);
    }

    /// One whose loss does not count towards a new HELLO.
    pub(super) fn uncounted_ping(&mut self, now: Instant, path: &mut Path) {
        let nonce = path.nonce(now);
        self.send(now, path, Kind::Ping, MIN_PING_BODY, |body| {
            body[..8].copy_from_slice(&nonce.to_be_bytes())
        });
    }

    pub(super) fn sized_ping(&mut self, now: Instant, path: &mut Path, size: usize) {
        self.send(now, path, Kind::Ping, size - BODY_OFFSET, |_| {});
    }

    pub(super) fn close(&mut self, now: Instant, path: &mut Path) {
        self.send(now, path, Kind::Close, 2, |body| {
            body.copy_from_slice(&(CloseCode::Done as u16).to_be_bytes())
        });
    }

    fn send(
        &mut self,
        now: Instant,
        path: &mut Path,
        kind: Kind,
        len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        if path.closed {
            return;
        }
        path.sent = now;
        let unbatched = (kind == Kind::Ping).then_some(Unbatched::Plain);
        if let Some(packet) = self.outbox.reserve(path.to, BODY_OFFSET + len, unbatched) {
            fill(&mut packet[BODY_OFFSET..]);
            self.counter += 1;
            path.key.seal(&Header::from_peer(kind, self.role, self.session), self.counter, packet);
        }
    }
}

/// Carries bodies along one path, if there is one.
pub(super) struct Via<'a>(pub(super) &'a mut Sender, pub(super) Option<&'a mut Path>);

impl Carrier for Via<'_> {
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        if let Some(path) = &mut self.1 {
            self.0.send(now, path, Kind::Forward, len, fill);
        }
    }
}
