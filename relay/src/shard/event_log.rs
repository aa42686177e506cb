//! What a shard writes to the log: nothing that names a peer, and no more under a flood.

use std::collections::HashMap;
use std::time::Duration;

use tracing::{info, warn};
use wavry_protocol::SessionId;

use crate::engine::{Event, MonoTime};

const QUIET: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct EventLog {
    /// For each kind of line that unauthenticated senders can cause: when it may next be written,
    /// and how many have been held back. The kinds are a fixed set.
    repeats: HashMap<&'static str, (MonoTime, u64)>,
}

impl EventLog {
    pub(super) fn write(&mut self, now: MonoTime, event: &Event) {
        match *event {
            Event::Accepted | Event::Dropped(_) => {}
            Event::Started(session) => info!(session = %short(session), "session started"),
            Event::Ended { session, why, lasted, bytes } => {
                info!(session = %short(session), reason = ?why, seconds = lasted.as_secs(), bytes, "session ended");
            }
            Event::OverSoftCap(session) => {
                warn!(session = %short(session), "session is over its soft cap")
            }
            Event::SourceLimited { source, packets } => {
                warn!(source = %format_args!("{source:08x}"), packets, "unbound traffic is over its address's limit");
            }
            Event::Refused { cause, why, .. } => {
                if let Some(count) = self.due(now, why) {
                    warn!(reason = ?cause, count, "lease refused: {why}");
                }
            }
            Event::SubnetBlocked { source } => {
                if let Some(count) = self.due(now, "subnet blocked") {
                    warn!(source = %format_args!("{source:08x}"), count, "subnet blocked for invalid leases");
                }
            }
        }
    }

    /// Counts an event. If its kind is due a line, returns how many that line stands for.
    fn due(&mut self, now: MonoTime, kind: &'static str) -> Option<u64> {
        let (next, count) = self.repeats.entry(kind).or_default();
        *count += 1;
        (now >= *next).then(|| {
            *next = now + QUIET;
            std::mem::take(count)
        })
    }
}

/// Enough of an id to match a session's lines, and too little to send packets in its name.
fn short(session: SessionId) -> String {
    session.to_string().chars().take(8).collect()
}
