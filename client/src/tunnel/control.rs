//! The control stream, and the way of a notice to the users at both ends.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use super::Ports;
use super::notice::{Limit, Notice};
use super::wire::{self, Request};
use crate::Stream;
use crate::streams::Extended;

/// Notices that may wait for the user, and for the other end. Later ones are lost.
const MAX_NOTICES: usize = 256;
const REPEAT_REFUSAL: Duration = Duration::from_secs(10);
const REPEAT_LIMIT: Duration = Duration::from_secs(60);

/// What all the tasks of one end of a tunnel share.
pub(super) struct Control {
    /// The host's ports that this end carries.
    pub(super) ports: Ports,
    pub(super) extended: Extended,
    shown_at: Mutex<HashMap<Notice, Instant>>,
    to_user: mpsc::Sender<Notice>,
    to_peer: mpsc::Sender<Notice>,
    /// Held by the control stream, while there is one.
    unsent: tokio::sync::Mutex<mpsc::Receiver<Notice>>,
}

impl Control {
    /// Returns the notices for this end's user too.
    pub(super) fn new(ports: Ports, extended: Extended) -> (Arc<Self>, mpsc::Receiver<Notice>) {
        let (to_user, notices) = mpsc::channel(MAX_NOTICES);
        let (to_peer, unsent) = mpsc::channel(MAX_NOTICES);
        let (shown_at, unsent) = (Mutex::default(), unsent.into());
        (Arc::new(Self { ports, extended, shown_at, to_user, to_peer, unsent }), notices)
    }

    /// Tells the users at both ends, unless that would be too soon after the last time.
    pub(super) fn tell(&self, now: Instant, notice: Notice) {
        if self.show(now, notice) {
            let _ = self.to_peer.try_send(notice);
        }
    }

    /// As [`Self::tell`], for this end's user alone. Says whether it did.
    pub(super) fn show(&self, now: Instant, notice: Notice) -> bool {
        // Figures are left out of the topic, so that the other end cannot make endless ones.
        let (topic, repeat) = match notice {
            Notice::Refused { .. } => (notice, REPEAT_REFUSAL),
            Notice::Split { port, .. } => (Notice::Split { port, fits: 0 }, Duration::MAX),
            Notice::AtLimit { port, limit } => {
                let limit = match limit {
                    Limit::Connections(_) => Limit::Connections(0),
                    Limit::Unread(_) => Limit::Unread(0),
                    Limit::Files => Limit::Files,
                };
                (Notice::AtLimit { port, limit }, REPEAT_LIMIT)
            }
        };
        let (protocol, port) = notice.port();
        let mut shown_at = self.shown_at.lock().unwrap_or_else(PoisonError::into_inner);
        let is_shown = self.ports.contains(protocol, port)
            && shown_at.get(&topic).is_none_or(|&at| now.duration_since(at) >= repeat)
            && self.to_user.try_send(notice).is_ok();
        if is_shown {
            shown_at.insert(topic, now);
        }
        is_shown
    }

    /// The client's side of the stream. A host that does not know the request resets it.
    pub(super) async fn ask(&self, mut stream: Stream) -> io::Result<()> {
        stream.write_all(&Request::Control.encode()).await?;
        if stream.read_u8().await? != wire::AGREED {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.extended.set();
        self.exchange(stream).await
    }

    /// The host's side. It is ready for short headers before the client can know that it is.
    pub(super) async fn agree(&self, mut stream: Stream) -> io::Result<()> {
        self.extended.set();
        stream.write_u8(wire::AGREED).await?;
        self.exchange(stream).await
    }

    async fn exchange(&self, mut stream: Stream) -> io::Result<()> {
        let (reader, writer) = (&mut stream.reader, &mut stream.writer);
        let write = async {
            let mut unsent = self.unsent.lock().await;
            while let Some(notice) = unsent.recv().await {
                if let Some(record) = wire::encode_notice(notice) {
                    writer.write_all(&record).await?;
                }
            }
            Ok(())
        };
        let read = async {
            let mut record = [0; wire::NOTICE];
            loop {
                reader.read_exact(&mut record).await?;
                if let Some(notice) = wire::decode_notice(record) {
                    self.show(Instant::now(), notice);
                }
            }
        };
        tokio::select! {
            outcome = write => outcome,
            outcome = read => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tunnel::Protocol::{Tcp, Udp};

    #[test]
    fn a_notice_is_not_repeated_and_is_only_about_a_port_that_is_carried() {
        let ports = Ports::from_iter([(Udp, 7..=8), (Tcp, 9..=9)]);
        let ((control, _notices), start) =
            (Control::new(ports, Extended::default()), Instant::now());
        let shows = |secs, notice| control.show(start + Duration::from_secs(secs), notice);
        let split = |port, fits| Notice::Split { port, fits };
        assert!(shows(0, split(7, 1408)) && shows(0, split(8, 1408)));
        assert!(!shows(9999, split(7, 1200)) && !shows(0, split(9, 1408)));
        let full = |most| Notice::AtLimit { port: 9, limit: Limit::Connections(most) };
        assert!(shows(0, full(5)) && !shows(59, full(6)) && shows(60, full(5)));
    }
}
