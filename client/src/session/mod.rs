//! One end of a session as a state machine, with no socket, thread or clock.
//!
//! Give it datagrams with [`Session::receive`] and the time with [`Session::run_timers`]. After
//! any call, send what [`Session::transmit`] holds, and look at [`Session::wants_lease`].

// This file opens and ends a session. Its other methods are in `send`, `receive`, `timers`,
// `lease`, `fallbacks`, `local_address`, `maintenance` and `report`. Those drive the remaining modules, which
// know nothing of `Session`. `client/tests/session/` runs it all against the relay's engine.

mod binding;
mod blame;
mod cap;
mod channel;
mod cover;
mod direct;
mod echo;
mod fallbacks;
mod inbox;
mod lease;
mod local_address;
mod maintenance;
mod mtu;
mod outbox;
mod paths;
mod receive;
mod renewal;
mod report;
mod retry;
mod selection;
mod send;
mod stats;
mod timers;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::api::Grant;
use wavry_protocol::binding::Presenter;
use wavry_protocol::{NoiseSecret, SessionId, random_bytes};

use self::binding::Binding;
pub(crate) use self::binding::is_connection;
use self::blame::Blame;
use self::channel::Channel;
#[cfg(feature = "fuzz")]
pub(crate) use self::channel::fuzz;
use self::cover::Cover;
use self::echo::Echoes;
use self::inbox::Inbox;
pub(crate) use self::inbox::TrafficClass;
pub use self::outbox::Transmit;
use self::paths::Paths;
use self::renewal::Renewal;
pub use self::stats::{Stats, Status};
pub(crate) use self::timers::SUSPECT_AFTER;
pub use crate::limits::MAX_DATAGRAM;
use crate::{Ending, Options};

/// The longest datagram that travels as one packet on any path; [`Stats::max_unsplit`] has the
/// figure for the path in use. Longer ones are split, and are lost if any piece is.
pub const MAX_UNSPLIT: usize = channel::MAX_UNSPLIT;
/// How many of a relay's addresses are tried.
pub(crate) const MAX_ADDRESSES: usize = 8;

/// How long datagrams may still come after the master's word that the other end has closed.
const LAST_DATAGRAMS: Duration = Duration::from_secs(1);

/// One end of a session.
pub struct Session {
    id: SessionId,
    status: Status,
    began: Instant,
    options: Options,
    paths: Paths,
    channel: Channel,
    renewal: Renewal,
    echoes: Echoes,
    cover: Option<Cover>,
    /// By [`TrafficClass`].
    inboxes: [Inbox; 3],
    /// Until when data counts as flowing, by what this end has seen and by the other's word.
    busy_until: Option<Instant>,
    peer_busy_until: Option<Instant>,
    bytes_received: u64,
    blame: Blame,
    closing_at: Option<Instant>,
    saw_wrong_key: bool,
    /// Whether the present silence has been put down to the relay. Once is enough: if another does
    /// no better, it is the other device that has gone.
    suspected: bool,
    sent: u64,
}

impl Session {
    /// Begins a session. `addresses` are the relay's, resolved; `session_key` is the key that the
    /// lease names for this end; `device_key` is the one that the other end expects. It
    /// stays on the relay unless [`Session::configure`] says otherwise.
    pub fn new(
        now: Instant,
        grant: &Grant,
        addresses: Vec<SocketAddr>,
        session_key: NoiseSecret,
        device_key: NoiseSecret,
    ) -> Self {
        let (id, role) = (grant.session_id, grant.role);
        // Jitter need only differ between peers, and a session's key makes it repeatable.
        let public = session_key.public_key();
        let seed = u64::from_le_bytes(std::array::from_fn(|i| public.as_bytes()[i]));
        let presenter =
            Presenter { session: id, role, session_key, relay_key: grant.relay.noise_key };
        Self {
            id,
            status: Status::Opening,
            began: now,
            options: Options::relay_only(),
            paths: Paths::new(
                now,
                Binding::new(now, presenter, grant.lease.clone(), addresses, seed),
            ),
            channel: Channel::new(now, id, role, device_key, grant.peer.noise_key),
            renewal: Renewal::new(now, grant),
            echoes: Echoes::default(),
            cover: None,
            inboxes: Default::default(),
            busy_until: None,
            peer_busy_until: None,
            bytes_received: 0,
            blame: Blame::default(),
            closing_at: None,
            saw_wrong_key: false,
            suspected: false,
            sent: 0,
        }
    }

    /// Takes the device's choices. For a direct path, the socket must send to and receive from any
    /// address, with fragmentation forbidden.
    pub fn configure(&mut self, now: Instant, options: &Options) {
        self.options = options.clone();
        self.channel.padding = self.own_padding();
        self.cover = (options.cover_kbps > 0).then(|| {
            Cover::new(
                now,
                options.cover_kbps.min(Options::MAX_COVER_KBPS),
                u64::from_be_bytes(random_bytes()),
            )
        });
        self.maintain(now);
    }

    /// Ends the session, and tells the other end and the relay.
    pub fn close(&mut self, now: Instant) {
        if !self.is_over() {
            self.channel.close(now, &mut self.paths);
            self.finish(now, Ending::Closed);
        }
    }

    /// Ends the session on the master's word.
    pub fn end(&mut self, now: Instant, ending: Ending) {
        match ending {
            // That word may have overtaken the other end's last datagrams.
            Ending::Closed => _ = self.closing_at.get_or_insert(now + LAST_DATAGRAMS),
            _ => self.finish(now, ending),
        }
    }

    /// Where the session stands.
    pub fn status(&self) -> &Status {
        &self.status
    }

    pub(crate) fn has_opened(&self) -> bool {
        self.channel.handshakes() > 0
    }

    pub(crate) fn ending(&self) -> Option<Ending> {
        match &self.status {
            Status::Ended(ending) => Some(ending.clone()),
            _ => None,
        }
    }

    fn finish(&mut self, now: Instant, ending: Ending) {
        if !self.is_over() {
            self.paths.relay.close(now);
            self.status = Status::Ended(ending);
        }
    }

    fn is_over(&self) -> bool {
        matches!(self.status, Status::Ended(_))
    }
}
