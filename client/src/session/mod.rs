//! One end of a session as a state machine, with no socket, thread or clock.
//!
//! Give it datagrams with [`Session::receive`] and the time with [`Session::run_timers`]. After
//! any call, send what [`Session::transmit`] holds, and look at [`Session::wants_lease`].

mod binding;
mod channel;
mod inbox;
mod outbox;
mod renewal;
mod retry;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use wavry_protocol::api::Grant;
use wavry_protocol::binding::Presenter;
use wavry_protocol::packet::{Content, Kind, Packet};
use wavry_protocol::{Jti, NoiseSecret, RelayId, SessionId};

use self::binding::Binding;
use self::channel::{Channel, Heard};
use self::inbox::Inbox;
pub use self::outbox::Transmit;
use self::renewal::Renewal;
use crate::{Ending, Error};

/// The longest datagram that can be sent: the most that UDP carries over IPv4.
pub const MAX_DATAGRAM: usize = 65_507;
/// The longest datagram that travels as one packet. Longer ones are split, and are lost if any
/// piece is.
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

/// Where a session stands.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Status {
    /// It is binding to the relay, or shaking hands with the other device.
    Opening,
    /// Both ends have the keys. It stays open through outages.
    Open,
    /// It is over.
    Ended(Ending),
}

/// How a session is doing.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams given to `send`.
    pub sent: u64,
    /// Datagrams that arrived.
    pub received: u64,
    /// Of those, how many were dropped because the program had not read the earlier ones.
    pub overflowed: u64,
    /// Packets from the other end that arrived, of any kind.
    pub packets_received: u64,
    /// Packets from the other end that did not, judging by the gaps in their numbers.
    pub lost: u64,
    /// Leases after the first.
    pub renewals: u64,
    /// Presentations that a relay has accepted.
    pub bindings: u64,
    /// End-to-end handshakes after the first.
    pub rekeys: u64,
    /// Whether the relay is answering.
    pub bound: bool,
    /// The last round trip to the relay.
    pub relay_rtt: Option<Duration>,
    /// How long until the relay stops, if it has said that it will.
    pub relay_stops_in: Option<Duration>,
    /// How long the other device has been silent. A live one speaks every ten seconds.
    pub peer_silent_for: Duration,
}

/// One end of a session.
pub struct Session {
    id: SessionId,
    status: Status,
    began: Instant,
    binding: Binding,
    channel: Channel,
    renewal: Renewal,
    inbox: Inbox,
    closing_at: Option<Instant>,
    met_stranger: bool,
    /// Whether the present silence has been put down to the relay. Once is enough: if another does
    /// no better, it is the other device that has gone.
    suspected: bool,
    sent: u64,
}

impl Session {
    /// Begins a session. `addresses` are the relay's, resolved; `session_key` is the key that the
    /// lease names for this end; `device_key` is the one that the other end expects.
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
            binding: Binding::new(now, presenter, grant.lease.clone(), addresses, seed),
            channel: Channel::new(now, id, role, device_key, grant.peer.noise_key),
            renewal: Renewal::new(now, grant),
            inbox: Inbox::default(),
            closing_at: None,
            met_stranger: false,
            suspected: false,
            sent: 0,
        }
    }

    /// Takes in one datagram from the socket.
    pub fn receive(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        let Ok(packet) = Packet::parse(datagram) else {
            return;
        };
        match (packet.header.kind, packet.content) {
            _ if self.is_over() => {}
            // Only the relay could check a FORWARD's header, so its body must speak for itself.
            (Kind::Forward, Content::Tagged { body, .. }) if self.binding.knows(from) => {
                self.forwarded(now, from, body)
            }
            _ => {
                self.binding.receive(now, from, &packet, datagram);
                self.run_timers(now);
            }
        }
    }

    /// Queues a datagram. While there is no path to the relay it is lost, as on any network.
    pub fn send(&mut self, now: Instant, datagram: &[u8]) -> Result<(), Error> {
        if let Status::Ended(ending) = &self.status {
            return Err(ending.clone().into());
        }
        if datagram.len() > MAX_DATAGRAM {
            return Err(Error::TooLarge(datagram.len()));
        }
        self.sent += 1;
        self.channel.send(now, datagram, &mut self.binding);
        Ok(())
    }

    /// The next datagram that has arrived.
    pub fn recv(&mut self) -> Option<Bytes> {
        self.inbox.pop()
    }

    /// The next packets to send. They stay until [`Session::transmitted`] is called.
    pub fn transmit(&self) -> Option<Transmit<'_>> {
        self.binding.sender.outbox.front()
    }

    /// Lets go of what [`Session::transmit`] returned.
    pub fn transmitted(&mut self) {
        self.binding.sender.outbox.pop();
    }

    /// When to call [`Session::run_timers`]; `None` once the session is over.
    pub fn next_timer(&self) -> Option<Instant> {
        let channel = self.channel.next_timer().filter(|_| self.binding.has_path());
        let timers = [
            Some(self.binding.next_timer()),
            Some(self.give_up_at()),
            channel,
            self.renewal.next_timer(),
            self.closing_at,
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
            let ending = match self.binding.last_refusal() {
                _ if self.met_stranger && !self.has_opened() => Ending::WrongPeer,
                _ if self.binding.stats(now).bindings > 0 => Ending::PeerUnreachable,
                Some(code) => Ending::RelayRefused(code),
                None => Ending::RelayUnreachable,
            };
            return self.finish(now, ending);
        }
        let silent = self.has_opened() && now >= self.channel.last_heard() + SUSPECT_AFTER;
        if !std::mem::replace(&mut self.suspected, silent) && silent {
            self.binding.blame_relay();
        }
        self.binding.run_timers(now);
        if self.binding.take_doubt() {
            self.renewal.doubt(now);
        }
        self.renewal.run_timers(now);
        if let Some(mut new_relay) = self.binding.probe(now) {
            self.channel.keepalive(now, &mut new_relay);
        }
        if self.binding.has_path() {
            self.channel.run_timers(now, &mut self.binding);
        }
    }

    /// Whether to ask the master to renew [`Session::jti`]. It holds until [`Session::renew`].
    pub fn wants_lease(&self) -> bool {
        self.renewal.is_wanted() && !self.is_over()
    }

    /// The relay to name in the renewal's `leave`, if it has gone silent, is stopping or is full.
    pub fn wants_to_leave(&self) -> Option<RelayId> {
        self.binding.is_unfit().then(|| self.relay_id())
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
            self.binding.renew(now, grant.lease.clone(), grant.relay.noise_key, addresses);
        }
    }

    /// Says that the local address has changed, which saves finding out.
    pub fn moved(&mut self, now: Instant) {
        self.binding.start_over(now);
    }

    /// Ends the session, and tells the other end and the relay.
    pub fn close(&mut self, now: Instant) {
        if !self.is_over() {
            self.channel.close(now, &mut self.binding);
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
            received: self.inbox.received,
            overflowed: self.inbox.overflowed,
            packets_received,
            lost,
            renewals: self.renewal.count(),
            rekeys: self.channel.handshakes().saturating_sub(1),
            peer_silent_for: now.saturating_duration_since(self.channel.last_heard()),
            ..self.binding.stats(now)
        }
    }

    pub(crate) fn has_opened(&self) -> bool {
        self.channel.handshakes() > 0
    }

    fn forwarded(&mut self, now: Instant, from: SocketAddr, body: &[u8]) {
        let heard = self.channel.receive(now, body, &mut self.binding, &mut self.inbox);
        if matches!(self.status, Status::Opening) && self.has_opened() {
            (self.status, self.binding.established) = (Status::Open, true);
        }
        match heard {
            Heard::Nothing => {}
            Heard::Peer => self.binding.heard(now, from),
            Heard::Close => self.finish(now, Ending::Closed),
            // Anyone on the path can answer a first handshake, so that alone ends nothing.
            Heard::Stranger => self.met_stranger = true,
        }
    }

    fn give_up_at(&self) -> Instant {
        match self.status {
            Status::Opening if self.binding.has_been_answered() => self.began + OPEN_TIMEOUT,
            Status::Opening => self.began + RELAY_TIMEOUT,
            _ => self.channel.last_heard() + PEER_TIMEOUT,
        }
    }

    fn finish(&mut self, now: Instant, ending: Ending) {
        if !self.is_over() {
            self.binding.close(now);
            self.status = Status::Ended(ending);
        }
    }

    fn is_over(&self) -> bool {
        matches!(self.status, Status::Ended(_))
    }
}
