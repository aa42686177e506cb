//! Getting bound at a relay, and staying bound.
//!
//! Two things run side by side. A [`Path`] is a binding that the relay has accepted; it carries
//! data and is watched with PINGs. A [`BindState`] is the handshake for a new one. The old
//! path is used until the new is accepted, so that neither a renewal nor a forged packet
//! interrupts it.

mod handshake;
mod health;
mod migration;
mod path;
mod receive;
mod sender;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::binding::Presenter;
use wavry_protocol::{Kbps, NoiseKey, Secret};

use self::handshake::BindState;
use self::health::Health;
use self::migration::Migration;
use self::path::{Due, Path};
use self::sender::{Sender, Via};
use super::channel::Carrier;
use super::retry::Retry;
use super::{MAX_ADDRESSES, Stats};

pub(super) struct Binding {
    presenter: Presenter,
    lease: Secret,
    addresses: Vec<SocketAddr>,
    path: Option<Path>,
    handshake: Option<BindState>,
    migration: Option<Migration>,
    /// The number of the last presentation. It never restarts.
    attempt: u64,
    pub(super) health: Health,
    /// Whether the two ends have keys, and so have traffic to protect during a move.
    pub(super) established: bool,
    answered: bool,
    /// This end's address in the last COOKIE. It is only a hint, for it could be forged.
    observed: Option<SocketAddr>,
    /// From the last accepted presentation: the relay's address and this end's, and the cap.
    accepted_terms: Option<([SocketAddr; 2], Kbps)>,
    sized_pong: Option<usize>,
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
            addresses: normalise(addresses),
            path: None,
            handshake: Some(BindState::Hello(Retry::at(now))),
            migration: None,
            attempt: 0,
            health: Health::default(),
            established: false,
            answered: false,
            observed: None,
            accepted_terms: None,
            sized_pong: None,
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
        (self.lease, self.presenter.relay_key) = (lease, relay_key);
        self.health.on_new_lease();
        if !addresses.is_empty() {
            self.addresses = normalise(addresses);
        }
        self.restart_handshake(now);
    }

    pub(super) fn restart_handshake(&mut self, now: Instant) {
        self.handshake = Some(BindState::Hello(Retry::at(now)));
    }

    pub(super) fn close(&mut self, now: Instant) {
        self.end_migration(now);
        self.path.iter_mut().for_each(|path| self.sender.close(now, path));
    }

    /// Notes that the other device's packets are getting here.
    pub(super) fn heard(&mut self, now: Instant, from: SocketAddr) {
        let path = self.path.as_mut().filter(|path| path.to == canonical(from));
        self.migration.iter_mut().for_each(|migration| migration.heard(now, path.is_some()));
        path.into_iter().for_each(|path| path.heard(now));
    }

    /// Whether `from` is the relay.
    pub(super) fn knows(&self, from: SocketAddr) -> bool {
        let from = canonical(from);
        let old = self.migration.as_ref().and_then(|migration| migration.old.as_ref());
        self.path.iter().chain(old).any(|path| path.to == from) || self.addresses.contains(&from)
    }

    pub(super) fn has_path(&self) -> bool {
        self.path.as_ref().is_some_and(|path| !path.closed)
    }

    pub(super) fn is_answering(&self) -> bool {
        self.path.as_ref().is_some_and(Path::is_answering)
    }

    pub(super) fn rtt(&self) -> Option<Duration> {
        self.path.as_ref()?.rtt
    }

    pub(super) fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub(super) fn take_accepted_terms(&mut self) -> Option<([SocketAddr; 2], Kbps)> {
        self.accepted_terms.take()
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

    pub(super) fn next_timer(&self) -> Instant {
        let handshake = self.handshake.as_ref().map(BindState::next_timer);
        let path = self.path.as_ref().filter(|path| !path.closed).map(Path::next_timer);
        handshake
            .into_iter()
            .chain(path)
            .chain(self.migration.as_ref().map(Migration::next_timer))
            .min()
            .expect("without an open path there is always a handshake")
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        let path = self.path.as_mut().filter(|path| !path.closed);
        if let Some((to, due)) = path.and_then(|path| Some((path.to, path.poll(now)?))) {
            if matches!(due, Due::Hello) && self.addresses.contains(&to) {
                self.health.mark_unfit();
            }
            match due {
                Due::Ping => {}
                _ if self.handshake.is_some() => {}
                Due::Present(cookie) if self.addresses.contains(&to) => {
                    self.present(now, to, cookie)
                }
                Due::Present(_) | Due::Hello => self.restart_handshake(now),
            }
            self.path.iter_mut().for_each(|path| self.sender.ping(now, path));
        }
        if self.migration.as_ref().is_some_and(|migration| migration.is_over(now)) {
            self.end_migration(now);
        }
        self.drive_handshake(now);
    }
}

impl Carrier for Binding {
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        let old_path = self.migration.as_mut().and_then(Migration::old_path);
        Via(&mut self.sender, old_path.or(self.path.as_mut())).carry(now, len, fill);
    }
}

pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => (ip, address.port()).into(),
        _ => address,
    }
}

fn normalise(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.into_iter().take(MAX_ADDRESSES).map(canonical).collect()
}
