//! Getting bound at a relay, and staying bound.
//!
//! Two things run side by side. A [`Path`] is a binding that the relay has accepted; it carries
//! data and is watched with PINGs. A [`Quest`] is an attempt at a new one. The old path is used
//! until the new is accepted, so that neither a renewal nor a forged packet interrupts it.

mod moving;
mod path;
mod sender;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::binding::{Presentation, Presenter, Terms};
use wavry_protocol::packet::{
    self, CloseCode, Content, Cookie, Header, Kind, MIN_PING_BODY, Packet, RejectCode,
};
use wavry_protocol::{Kbps, NoiseKey, Secret};

use self::moving::Move;
use self::path::{Due, Path};
use self::sender::{Sender, Via};
use super::channel::Carrier;

use super::retry::Retry;
use super::{MAX_ADDRESSES, Stats};

/// Unanswered repeats of a presentation before asking for a fresh cookie.
const REPEATS: u32 = 5;
/// Refusals in a row before the lease is doubted.
const REFUSALS: u32 = 2;
const UNANSWERED_HELLOS: u32 = 2;

enum Quest {
    Hello(Retry),
    Present {
        to: SocketAddr,
        presentation: Box<Presentation>,
        retry: Retry,
        /// A different cookie that has come since. It may be forged, so it waits its turn.
        newer_cookie: Option<Cookie>,
        /// Whether the last copy was refused, which may be forged too.
        refused: bool,
    },
}

pub(super) struct Binding {
    presenter: Presenter,
    lease: Secret,
    addresses: Vec<SocketAddr>,
    path: Option<Path>,
    quest: Option<Quest>,
    moving: Option<Move>,
    /// The number of the last presentation. It never restarts.
    attempt: u64,
    refusals: u32,
    last_refusal: Option<RejectCode>,
    doubt: bool,
    /// Whether the fault lies with the relay, so that another would do better.
    unfit: bool,
    /// Whether the two ends have keys, and so have traffic to protect during a move.
    pub(super) established: bool,
    answered: bool,
    /// This end's address in the last COOKIE. It is only a hint, for it could be forged.
    observed: Option<SocketAddr>,
    /// From the last accepted presentation: the relay's address and this end's, and the cap.
    news: Option<([SocketAddr; 2], Kbps)>,
    sized_pong: Option<usize>,
    /// Whether the relay's last word on the lease is that it was revoked.
    revoked: bool,
    pub(super) bindings: u64,
    jitter: fastrand::Rng,
    pub(super) sender: Sender,
}

impl Binding {
    pub(super) fn new(
        now: Instant,
        presenter: Presenter,
        lease: Secret,
        addresses: Vec<SocketAddr>,
        seed: u64,
    ) -> Self {
        Self {
            sender: Sender::new(presenter.role, presenter.session),
            presenter,
            lease,
            addresses: tidy(addresses),
            path: None,
            quest: Some(Quest::Hello(Retry::at(now))),
            moving: None,
            attempt: 0,
            refusals: 0,
            last_refusal: None,
            doubt: false,
            unfit: false,
            established: false,
            answered: false,
            observed: None,
            news: None,
            sized_pong: None,
            revoked: false,
            bindings: 0,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn renew(
        &mut self,
        now: Instant,
        lease: Secret,
        relay_key: NoiseKey,
        addresses: Vec<SocketAddr>,
    ) {
        (self.lease, self.presenter.relay_key, self.refusals) = (lease, relay_key, 0);
        self.unfit = false;
        if !addresses.is_empty() {
            self.addresses = tidy(addresses);
        }
        self.start_over(now);
    }

    pub(super) fn start_over(&mut self, now: Instant) {
        self.quest = Some(Quest::Hello(Retry::at(now)));
    }

    pub(super) fn close(&mut self, now: Instant) {
        self.end_move(now);
        self.path.iter_mut().for_each(|path| self.sender.close(now, path));
    }

    /// Notes that the other device's packets are getting here.
    pub(super) fn heard(&mut self, now: Instant, from: SocketAddr) {
        let path = self.path.as_mut().filter(|path| path.to == canonical(from));
        self.moving.iter_mut().for_each(|moving| moving.heard(now, path.is_some()));
        path.into_iter().for_each(|path| path.heard(now));
    }

    /// The way to the new relay, when a move is due a probe.
    pub(super) fn probe(&mut self, now: Instant) -> Option<impl Carrier> {
        self.moving.as_mut()?.take_probe(now).then_some(Via(&mut self.sender, self.path.as_mut()))
    }

    /// Whether to ask the master for another relay.
    pub(super) fn is_unfit(&self) -> bool {
        self.unfit
    }

    /// Whether `from` is the relay.
    pub(super) fn knows(&self, from: SocketAddr) -> bool {
        let from = canonical(from);
        let old = self.moving.as_ref().and_then(|moving| moving.old.as_ref());
        self.path.iter().chain(old).any(|path| path.to == from) || self.addresses.contains(&from)
    }

    pub(super) fn has_path(&self) -> bool {
        self.path.as_ref().is_some_and(|path| !path.closed)
    }

    pub(super) fn is_answering(&self) -> bool {
        self.path.as_ref().is_some_and(Path::is_answering)
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked
    }

    pub(super) fn rtt(&self) -> Option<Duration> {
        self.path.as_ref()?.rtt
    }

    pub(super) fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(super) fn take_news(&mut self) -> Option<([SocketAddr; 2], Kbps)> {
        self.news.take()
    }

    /// Probes the path to the relay and back with a packet of `size` bytes.
    pub(super) fn send_sized_ping(&mut self, now: Instant, size: usize) {
        self.path.iter_mut().for_each(|path| self.sender.sized_ping(now, path, size));
    }

    pub(super) fn take_sized_pong(&mut self) -> Option<usize> {
        self.sized_pong.take()
    }

    /// Whether anything has ever come from the relay's address.
    pub(super) fn has_been_answered(&self) -> bool {
        self.answered
    }

    pub(super) fn last_refusal(&self) -> Option<RejectCode> {
        self.last_refusal
    }

    /// Whether the relay has given cause to ask the master, since this was last called.
    pub(super) fn take_doubt(&mut self) -> bool {
        std::mem::take(&mut self.doubt)
    }

    pub(super) fn stats(&self, now: Instant) -> Stats {
        let path = self.path.as_ref();
        Stats {
            bindings: self.bindings,
            bound: self.is_answering(),
            relay_rtt: self.rtt(),
            relay_stops_in: path
                .and_then(|path| path.stops_at)
                .map(|at| at.saturating_duration_since(now)),
            ..Stats::default()
        }
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        packet: &Packet<'_>,
        datagram: &[u8],
    ) {
        let from = canonical(from);
        if !self.knows(from)
            || packet.header
                != Header::to_peer(packet.header.kind, self.presenter.role, self.presenter.session)
        {
            return;
        }
        self.answered = true;
        if let Content::Cookie { observed, .. } = packet.content {
            self.observed = Some(observed);
        }
        match (packet.content, &mut self.quest) {
            (Content::Cookie { cookie, .. }, Some(Quest::Hello(_)))
                if self.addresses.contains(&from) =>
            {
                self.present(now, from, cookie)
            }
            (
                Content::Cookie { cookie, .. },
                Some(Quest::Present { to, presentation, newer_cookie, .. }),
            ) => {
                let differs = from == *to && cookie != presentation.cookie();
                *newer_cookie = differs.then_some(cookie).or(*newer_cookie);
            }
            (Content::Cookie { cookie, .. }, _) => {
                if let Some(path) = self.path.as_mut().filter(|path| path.to == from) {
                    path.suspect(now, cookie);
                }
            }
            (Content::Ack, Some(Quest::Present { to, presentation, .. })) => {
                if let Ok(terms) = presentation.finish(datagram) {
                    let to = *to;
                    self.accepted(now, to, terms);
                }
            }
            (
                Content::Reject { cookie, code },
                Some(Quest::Present { presentation, retry, refused, .. }),
            ) if cookie == presentation.cookie() && !*refused => {
                *refused = true;
                self.refusals = self.refusals.saturating_add(1);
                self.last_refusal = Some(code);
                self.doubt |= self.refusals >= REFUSALS;
                // A refusal can be forged, so it never moves a session that works.
                self.unfit |= self.refusals >= REFUSALS
                    && !matches!(code, RejectCode::Expired | RejectCode::Revoked)
                    && !self
                        .path
                        .as_ref()
                        .is_some_and(|path| path.is_answering() && path.to == from);
                // Each refusal costs the relay public-key work, and may count against us.
                retry.due +=
                    Duration::from_secs(self.refusals.saturating_sub(REFUSALS).min(8).into());
            }
            (Content::Tagged { seq, body }, _) => {
                self.tagged(now, packet.header.kind, seq, body, datagram)
            }
            _ => {}
        }
    }

    pub(super) fn next_timer(&self) -> Instant {
        let quest = self
            .quest
            .as_ref()
            .map(|(Quest::Hello(retry) | Quest::Present { retry, .. })| retry.due);
        let path = self.path.as_ref().filter(|path| !path.closed).map(Path::next_timer);
        quest
            .into_iter()
            .chain(path)
            .chain(self.moving.as_ref().map(Move::next_timer))
            .min()
            .expect("without an open path there is always a quest")
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        let path = self.path.as_mut().filter(|path| !path.closed);
        if let Some((to, due)) = path.and_then(|path| Some((path.to, path.poll(now)?))) {
            if matches!(due, Due::Hello) && self.addresses.contains(&to) {
                self.blame_relay();
            }
            match due {
                Due::Ping => {}
                _ if self.quest.is_some() => {}
                Due::Present(cookie) if self.addresses.contains(&to) => {
                    self.present(now, to, cookie)
                }
                Due::Present(_) | Due::Hello => self.start_over(now),
            }
            self.path.iter_mut().for_each(|path| self.sender.ping(now, path));
        }
        if self.moving.as_ref().is_some_and(|moving| moving.is_over(now)) {
            self.end_move(now);
        }
        self.pursue(now);
    }

    pub(super) fn blame_relay(&mut self) {
        (self.doubt, self.unfit) = (true, true);
    }

    fn end_move(&mut self, now: Instant) {
        if let Some(mut old) = self.moving.take().and_then(|moving| moving.old) {
            self.sender.close(now, &mut old);
        }
    }

    fn pursue(&mut self, now: Instant) {
        match &mut self.quest {
            Some(Quest::Hello(retry)) if now >= retry.due => {
                // A renewal stays with the address that works. Otherwise the first to answer wins.
                let working = self
                    .path
                    .as_ref()
                    .filter(|path| path.is_answering() && self.addresses.contains(&path.to));
                let hello = packet::hello(self.presenter.role, self.presenter.session);
                for &to in
                    self.addresses.iter().filter(|&&to| working.is_none_or(|path| path.to == to))
                {
                    self.sender.outbox.push(to, &hello);
                }
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
                // The relay may have gone, or moved to an address that only the master knows.
                if working.is_none() && retry.tries > UNANSWERED_HELLOS {
                    self.blame_relay();
                }
            }
            Some(Quest::Present { to, presentation, retry, newer_cookie, refused })
                if now >= retry.due =>
            {
                if let Some(cookie) = newer_cookie.filter(|_| retry.tries >= 2) {
                    let to = *to;
                    return self.present(now, to, cookie);
                }
                if retry.tries >= REPEATS {
                    let (to, ignored) = (*to, self.refusals == 0);
                    if ignored
                        && !self
                            .path
                            .as_ref()
                            .is_some_and(|path| path.is_answering() && path.to == to)
                    {
                        self.blame_relay();
                    }
                    self.start_over(now);
                    return self.pursue(now);
                }
                *refused = false;
                self.sender.outbox.push(*to, presentation.datagram());
                retry.tried(now, 1.0 - self.jitter.f64() / 4.0);
            }
            _ => {}
        }
    }

    fn present(&mut self, now: Instant, to: SocketAddr, cookie: Cookie) {
        self.attempt += 1;
        match self.presenter.present(cookie, self.attempt, self.lease.expose()) {
            Ok(presentation) => {
                let (presentation, retry) = (Box::new(presentation), Retry::at(now));
                self.quest = Some(Quest::Present {
                    to,
                    presentation,
                    retry,
                    newer_cookie: None,
                    refused: false,
                });
                self.pursue(now);
            }
            // The lease does not fit in a packet, and only the master can mend that.
            Err(_) => (self.doubt, self.last_refusal) = (true, Some(RejectCode::Invalid)),
        }
    }

    fn accepted(&mut self, now: Instant, to: SocketAddr, terms: Terms) {
        let previous = self.path.take();
        let moved =
            previous.as_ref().is_some_and(|path| path.to != to && path.key != terms.tag_key);
        let (old, same_relay) = if moved { (previous, None) } else { (None, previous) };
        if moved && self.established {
            // A move that is overtaken by another still has its data on the first relay.
            let unproved = self
                .moving
                .as_mut()
                .is_some_and(|moving| moving.detour().is_some_and(|first| first.to != to));
            let first = self.moving.take().and_then(|moving| moving.old);
            let keep = if unproved { first } else { old };
            self.moving = Some(Move::new(now, keep.filter(Path::is_answering)));
        }
        self.path = Some(Path::new(now, to, terms.tag_key, same_relay));
        self.news = self.observed.map(|observed| ([to, observed], terms.hard));
        (self.unfit, self.revoked) = (false, false);
        (self.quest, self.refusals, self.last_refusal) = (None, 0, None);
        self.bindings += 1;
    }

    fn tagged(&mut self, now: Instant, kind: Kind, seq: u64, body: &[u8], datagram: &[u8]) {
        let Some(path) = self.path.as_mut() else {
            return;
        };
        if !path.authenticates(seq, datagram) {
            return;
        }
        match (kind, body) {
            (Kind::Pong, _) if body.len() > MIN_PING_BODY => self.sized_pong = Some(datagram.len()),
            (Kind::Pong, _) => {
                path.ponged(now, body.first_chunk().copied().map_or(0, u64::from_be_bytes))
            }
            (Kind::Drain, &[a, b, c, d, ..]) => {
                path.stops_at =
                    Some(now + Duration::from_millis(u32::from_be_bytes([a, b, c, d]).into()));
                if self.addresses.contains(&path.to) {
                    self.blame_relay();
                }
            }
            // An older CLOSE may be for a binding that has been replaced since.
            (Kind::Close, &[high, low, ..]) if path.is_newest(seq) => {
                path.closed = true;
                let code = CloseCode::from_wire(u16::from_be_bytes([high, low]));
                self.doubt |= matches!(code, Some(CloseCode::Expired | CloseCode::Revoked));
                self.revoked |= code == Some(CloseCode::Revoked);
                if code == Some(CloseCode::ShutDown) && self.addresses.contains(&path.to) {
                    self.blame_relay();
                }
                // The pause spreads out the peers that one relay has closed together.
                let pause = Duration::from_millis(self.jitter.u64(50..250));
                self.quest.get_or_insert(Quest::Hello(Retry::at(now + pause)));
            }
            _ => {}
        }
    }
}

impl Carrier for Binding {
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        let detour = self.moving.as_mut().and_then(Move::detour);
        Via(&mut self.sender, detour.or(self.path.as_mut())).carry(now, len, fill);
    }
}

pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => (ip, address.port()).into(),
        _ => address,
    }
}

fn tidy(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.into_iter().take(MAX_ADDRESSES).map(canonical).collect()
}
