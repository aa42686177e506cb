//! One end of a session as a state machine, with no socket, thread or clock.
//!
//! Give it datagrams with [`Session::receive`] and the time with [`Session::run_timers`]. After
//! any call, send what [`Session::transmit`] holds, and look at [`Session::wants_lease`].

mod binding;
mod cap;
mod channel;
mod cover;
mod direct;
mod echo;
mod inbox;
mod mtu;
mod outbox;
mod paths;
mod renewal;
mod retry;
mod stats;
mod upkeep;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use wavry_protocol::api::Grant;
use wavry_protocol::binding::Presenter;
use wavry_protocol::packet::{BODY_OFFSET, Content, Kind, Packet};
use wavry_protocol::{Jti, NoiseSecret, RelayId, SessionId, random_bytes};

use self::binding::Binding;
#[cfg(feature = "fuzz")]
pub(crate) use self::channel::fuzz;
use self::channel::{Carrier, Channel, Heard};
use self::cover::Cover;
use self::echo::Echoes;
use self::inbox::Inbox;
pub(crate) use self::inbox::Lane;
pub use self::outbox::Transmit;
use self::paths::Paths;
use self::renewal::Renewal;
pub use self::stats::{Stats, Status};
use crate::{Ending, Error, Options};

/// The longest datagram that can be sent: the most that UDP carries over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;
/// The longest datagram that travels as one packet on any path; [`Stats::max_unsplit`] has the
/// figure for the path in use. Longer ones are split, and are lost if any piece is.
pub const MAX_UNSPLIT: usize = channel::MAX_UNSPLIT;
/// How many of a relay's addresses are tried.
pub(crate) const MAX_ADDRESSES: usize = 8;

/// Two keep-alives and a margin. A relay that answers PINGs may yet be forwarding nothing.
pub(crate) const SUSPECT_AFTER: Duration = Duration::from_secs(25);

const RELAY_TIMEOUT: Duration = Duration::from_secs(5);
const OPEN_TIMEOUT: Duration = Duration::from_secs(20);
/// Long enough for the other device to sleep through a few leases.
const PEER_TIMEOUT: Duration = Duration::from_secs(15 * 60);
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
    /// By [`Lane`].
    inboxes: [Inbox; 3],
    /// Until when data counts as flowing, by what this end has seen and by the other's word.
    busy_until: Option<Instant>,
    peer_busy_until: Option<Instant>,
    bytes_received: u64,
    /// How many arrivals and losses were the direct path's, and whether the last packet took it.
    direct_arrivals: (u64, i64),
    last_was_direct: bool,
    closing_at: Option<Instant>,
    met_stranger: bool,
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
            direct_arrivals: (0, 0),
            last_was_direct: false,
            closing_at: None,
            met_stranger: false,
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
        self.upkeep(now);
    }

    /// Gives the socket's addresses on this machine's interfaces, which a device on the same
    /// network may be able to reach.
    pub fn set_local_addresses(&mut self, now: Instant, addresses: Vec<SocketAddr>) {
        self.paths.direct.set_local(now, addresses);
    }

    /// Takes in one datagram from the socket.
    pub fn receive(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        if self.is_over() {
            return;
        }
        if channel::is_sealed(datagram) && self.paths.direct.is_permitted() {
            return self.arrived(now, binding::canonical(from), datagram, true);
        }
        let Ok(packet) = Packet::parse(datagram) else {
            return;
        };
        match (packet.header.kind, packet.content) {
            // Only the relay could check a FORWARD's header, so its body must speak for itself.
            (Kind::Forward, Content::Tagged { body, .. }) if self.paths.relay.knows(from) => {
                self.arrived(now, from, body, false)
            }
            _ => {
                self.paths.relay.receive(now, from, &packet, datagram);
                self.paths.follow_relay(now);
                self.run_timers(now);
            }
        }
    }

    /// Queues a datagram. While there is no path or no lease it is lost, as on any network.
    pub fn send(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Error> {
        self.send_on(now, Lane::Datagram, [&[], datagram])
    }

    /// The next datagram that has arrived.
    pub fn recv(&mut self) -> Option<Bytes> {
        self.recv_on(Lane::Datagram)
    }

    /// The next packets to send. They stay until [`Session::transmitted`] is called.
    pub fn transmit(&self) -> Option<Transmit<'_>> {
        self.paths.relay.sender.outbox.front()
    }

    /// Lets go of what [`Session::transmit`] returned.
    pub fn transmitted(&mut self) {
        self.paths.relay.sender.outbox.pop();
    }

    /// When to call [`Session::run_timers`]; `None` once the session is over.
    pub fn next_timer(&self) -> Option<Instant> {
        let channel = self.channel.next_timer().filter(|_| self.paths.has_any());
        let timers = [
            Some(self.paths.relay.next_timer()),
            Some(self.give_up_at()),
            channel,
            self.renewal.next_timer(),
            self.closing_at,
            self.upkeep_timer(),
        ];
        timers.into_iter().flatten().min().filter(|_| !self.is_over())
    }

    /// Does whatever has fallen due.
    pub fn run_timers(&mut self, now: Instant) {
        if self.is_over() {
            return;
        }
        if self.closing_at.is_some_and(|at| now >= at) {
            return self.finish(now, Ending::Closed);
        }
        if now >= self.give_up_at() {
            let ending = match self.paths.relay.last_refusal() {
                _ if self.met_stranger && !self.has_opened() => Ending::WrongPeer,
                _ if self.bindings() > 0 => Ending::PeerUnreachable,
                Some(code) => Ending::RelayRefused(code),
                None => Ending::RelayUnreachable,
            };
            return self.finish(now, ending);
        }
        let silent = self.has_opened() && now >= self.channel.last_heard() + SUSPECT_AFTER;
        if !std::mem::replace(&mut self.suspected, silent) && silent {
            self.paths.relay.blame_relay();
        }
        self.paths.relay.run_timers(now);
        if self.paths.relay.take_doubt() {
            self.renewal.doubt(now);
        }
        self.renewal.run_timers(now);
        if let Some(mut new_relay) = self.paths.relay.probe(now) {
            self.channel.keepalive(now, &mut new_relay);
        }
        self.upkeep(now);
        if self.paths.has_any() {
            self.channel.run_timers(now, &mut self.paths);
        }
    }

    /// Whether to ask the master to renew [`Session::jti`]. It holds until [`Session::renew`].
    pub fn wants_lease(&self) -> bool {
        self.renewal.is_wanted() && !self.is_over()
    }

    /// The relay to name in the renewal's `leave`, if it has gone silent, is stopping or is full.
    pub fn wants_to_leave(&self) -> Option<RelayId> {
        self.paths.relay.is_unfit().then(|| self.relay_id())
    }

    /// Brings the next renewal forward, for when the master says to move.
    pub fn hurry(&mut self, now: Instant) {
        self.renewal.doubt(now);
    }

    /// The relay of the current lease.
    pub fn relay_id(&self) -> RelayId {
        self.renewal.relay_id()
    }

    /// Takes a grant, asked for or pushed. With no `addresses`, the relay's are as they were. If
    /// it is for another relay, the session moves there and keeps its keys.
    pub fn renew(&mut self, now: Instant, grant: &Grant, addresses: Vec<SocketAddr>) {
        if grant.session_id == self.id && !self.is_over() && self.renewal.take(now, grant) {
            self.paths.relay.renew(now, grant.lease.clone(), grant.relay.noise_key, addresses);
        }
    }

    /// Says that the local address has changed, which saves finding out.
    pub fn moved(&mut self, now: Instant) {
        self.paths.relay.start_over(now);
        self.paths.direct.abandon(now);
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

    /// The id of the current lease.
    pub fn jti(&self) -> Jti {
        self.renewal.jti()
    }

    /// How the session is doing.
    pub fn stats(&self, now: Instant) -> Stats {
        let (packets_received, lost) = self.channel.arrivals();
        Stats {
            sent: self.sent,
            received: self.inboxes[Lane::Datagram as usize].received,
            overflowed: self.inboxes[Lane::Datagram as usize].overflowed,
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

    pub(crate) fn has_opened(&self) -> bool {
        self.channel.handshakes() > 0
    }

    pub(crate) fn send_on(
        &mut self,
        now: Instant,
        lane: Lane,
        parts: [&[u8]; 2],
    ) -> Result<(), Error> {
        if let Some(ending) = self.ending() {
            return Err(ending.into());
        }
        let len = parts[0].len() + parts[1].len();
        if len > lane.limit() {
            return Err(Error::TooLarge(len));
        }
        match lane {
            Lane::Datagram => self.sent += 1,
            Lane::Stream => {
                self.paths.cap_in_force().into_iter().for_each(|cap| cap.charge_stream(len))
            }
            Lane::Flow => {}
        }
        if lane.counts_as_data(len) {
            self.busy_until = Some(now + upkeep::BUSY_FOR);
        }
        // A dishonest relay would go on forwarding for a device that has been removed meanwhile.
        if !self.renewal.has_lapsed(now) {
            self.channel.send(now, lane, parts, &mut self.paths);
        }
        Ok(())
    }

    pub(crate) fn recv_on(&mut self, lane: Lane) -> Option<Bytes> {
        self.inboxes[lane as usize].pop()
    }

    pub(crate) fn has_arrivals(&self, lane: Lane) -> bool {
        !self.inboxes[lane as usize].is_empty()
    }

    /// `None` if streams may send now without costing the datagrams anything at the relay.
    pub(crate) fn streams_wait_until(&mut self, now: Instant) -> Option<Instant> {
        self.paths.cap_in_force()?.streams_wait_until(now)
    }

    pub(crate) fn ending(&self) -> Option<Ending> {
        match &self.status {
            Status::Ended(ending) => Some(ending.clone()),
            _ => None,
        }
    }

    /// Whether to move to a new socket, for a fresh start at the NATs.
    pub(crate) fn take_wish_for_new_port(&mut self) -> bool {
        std::mem::take(&mut self.paths.direct.wants_new_port)
    }

    pub(crate) fn bindings(&self) -> u64 {
        self.paths.relay.bindings
    }

    pub(crate) fn relay_addresses(&self) -> &[SocketAddr] {
        self.paths.relay.addresses()
    }

    /// As [`Session::stats`], counting only the packets that the relay answers for.
    pub(crate) fn relay_stats(&self, now: Instant) -> Stats {
        let (stats, (received, lost)) = (self.stats(now), self.direct_arrivals);
        let lost = stats.lost.saturating_add_signed(-lost);
        Stats { packets_received: stats.packets_received - received, lost, ..stats }
    }

    fn arrived(&mut self, now: Instant, from: SocketAddr, body: &[u8], direct: bool) {
        if self.renewal.has_lapsed(now) {
            return;
        }
        let before = self.channel.arrivals();
        let heard = self.channel.receive(now, body, &mut self.paths, &mut self.inboxes);
        if matches!(self.status, Status::Opening) && self.has_opened() {
            (self.status, self.paths.relay.established) = (Status::Open, true);
            self.upkeep(now);
        }
        match heard {
            Heard::Nothing => return,
            Heard::Close => return self.finish(now, Ending::Closed),
            // Anyone on the path can answer a first handshake, so that alone ends nothing.
            Heard::Stranger => return self.met_stranger = true,
            Heard::Peer => {}
            Heard::Data => self.busy_until = Some(now + upkeep::BUSY_FOR),
            Heard::Control(message) => self.obey(now, direct.then_some(from), message),
        }
        let (received, lost) = self.channel.arrivals();
        // A gap at a change of path is not the relay's doing.
        if received > before.0 && (std::mem::replace(&mut self.last_was_direct, direct) || direct) {
            self.direct_arrivals.0 += u64::from(direct);
            self.direct_arrivals.1 += lost.cast_signed() - before.1.cast_signed();
        }
        let len = body.len() + if direct { 0 } else { BODY_OFFSET };
        self.bytes_received += len as u64;
        if direct {
            self.paths.direct.heard(now, from);
        } else {
            self.paths.relay.heard(now, from);
            self.paths.cap.iter_mut().for_each(|cap| cap.charge(now, len));
        }
        self.run_errands(now);
    }

    fn give_up_at(&self) -> Instant {
        match self.status {
            Status::Opening if self.paths.relay.has_been_answered() => self.began + OPEN_TIMEOUT,
            Status::Opening => self.began + RELAY_TIMEOUT,
            _ => self.channel.last_heard() + PEER_TIMEOUT,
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
