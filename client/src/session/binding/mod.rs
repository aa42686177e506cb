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
mod tcp;
mod watch;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use wavry_protocol::binding::Presenter;
use wavry_protocol::{Kbps, NoiseKey, Secret};

use self::handshake::BindState;
use self::health::Health;
use self::migration::Migration;
use self::path::{Due, Path};
use self::sender::{Sender, Via};
use self::tcp::Tcp;
pub(crate) use self::tcp::is_connection;
use super::channel::{Carrier, filled};
use super::retry::Retry;
use super::{MAX_ADDRESSES, Stats};

/// The two ends of an accepted binding.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Leg {
    pub(super) relay: SocketAddr,
    /// This end's address as the relay sees it, over UDP.
    pub(super) observed: Option<SocketAddr>,
}

pub(super) struct Binding {
    presenter: Presenter,
    lease: Secret,
    addresses: Vec<SocketAddr>,
    /// Those on the master's own network, for when the others do not answer.
    local: Vec<SocketAddr>,
    pub(super) tcp: Tcp,
    /// Whether the present relay has ever answered by UDP.
    heard_udp: bool,
    path: Option<Path>,
    handshake: Option<BindState>,
    migration: Option<Migration>,
    /// The number of the last presentation. It never restarts.
    attempt: u64,
    pub(super) health: Health,
    /// Whether the two ends have keys, and so have traffic to protect during a move.
    pub(super) established: bool,
    /// Whether data is flowing, so that the relay is watched closely.
    pub(super) busy: bool,
    /// Whether the watch has found the relay silent, since it was last heard or a lease came.
    silent: bool,
    /// Whether the relay before this one has turned out not to have been at fault.
    pub(super) last_is_blameless: bool,
    answered: bool,
    /// This end's address in the last COOKIE. It is only a hint, for it could be forged.
    observed: Option<SocketAddr>,
    /// From the last accepted presentation, with the cap.
    accepted_terms: Option<(Leg, Kbps)>,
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
            local: Vec::new(),
            tcp: Tcp::default(),
            heard_udp: false,
            path: None,
            handshake: Some(BindState::Hello(Retry::at(now))),
            migration: None,
            attempt: 0,
            health: Health::default(),
            established: false,
            busy: false,
            silent: false,
            last_is_blameless: false,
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
        addresses: Option<Vec<SocketAddr>>,
        is_another: bool,
    ) {
        self.tcp.was_kept = !is_another && (self.health.is_unfit() || self.is_silent());
        (self.lease, self.presenter.relay_key, self.silent) = (lease, relay_key, false);
        self.health.on_new_lease();
        if is_another {
            // One without TCP was out of reach from the start.
            self.last_is_blameless = self.is_on_tcp() && !self.tcp.offered;
            self.local.clear();
            (self.tcp.connection, self.tcp.failed) = (None, false);
            (self.tcp.wanted, self.heard_udp) = (self.is_on_tcp(), false);
            self.tcp.moves = self.tcp.moves.saturating_add(1);
        }
        if let Some(addresses) = addresses {
            self.addresses = normalise(addresses);
        }
        self.restart_handshake(now);
    }

    /// Takes the present relay's addresses, looked up again.
    pub(super) fn set_addresses(&mut self, public: Vec<SocketAddr>, local: Vec<SocketAddr>) {
        for (known, found) in [(&mut self.addresses, public), (&mut self.local, local)] {
            // One that is in use stays, or its relay would be taken for an earlier one.
            let in_use = self.path.as_ref().map(|path| path.to).filter(|to| known.contains(to));
            *known = normalise(found);
            known.extend(in_use.filter(|to| !known.contains(to)));
        }
    }

    pub(super) fn restart_handshake(&mut self, now: Instant) {
        self.handshake = Some(BindState::Hello(Retry::at(now)));
    }

    pub(super) fn close(&mut self, now: Instant) {
        self.end_migration(now);
        self.path.iter_mut().for_each(|path| self.sender.close(now, path));
    }

    /// Notes that the other device's packets are getting here, and whether `more` should follow.
    pub(super) fn heard(&mut self, now: Instant, from: SocketAddr, more: bool) {
        let from = canonical(from);
        let through_new = self.path.as_ref().is_some_and(|path| path.to == from);
        self.migration.iter_mut().for_each(|migration| migration.heard(now, through_new));
        let Some(path) = self.paths_mut().find(|path| path.to == from) else { return };
        path.heard(now, more);
        self.last_is_blameless |= !self.is_current(from);
    }

    /// Whether `from` is a relay of this session's.
    pub(super) fn knows(&self, from: SocketAddr) -> bool {
        let from = canonical(from);
        is_connection(from) || self.paths().any(|path| path.to == from) || self.is_current(from)
    }

    /// Whether `address` is that of the present lease's relay.
    fn is_current(&self, address: SocketAddr) -> bool {
        self.addresses.contains(&address)
            || self.local.contains(&address)
            || self.tcp.address() == Some(address)
    }

    /// Where the session is bound, if that is at the present relay and answers.
    pub(super) fn working(&self) -> Option<SocketAddr> {
        let path = self.path.as_ref().filter(|path| path.is_healthy())?;
        self.is_current(path.to).then_some(path.to)
    }

    /// The path, and the one that a migration is leaving.
    fn paths(&self) -> impl Iterator<Item = &Path> {
        self.path.iter().chain(self.migration.as_ref().and_then(|it| it.old.as_ref()))
    }

    fn paths_mut(&mut self) -> impl Iterator<Item = &mut Path> {
        self.path.iter_mut().chain(self.migration.as_mut().and_then(|it| it.old.as_mut()))
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.path.as_ref().is_none_or(Path::is_in_doubt)
    }

    /// Whether the relay has stopped answering while data flowed. It may yet resume.
    pub(super) fn is_silent(&self) -> bool {
        self.silent && self.path.as_ref().is_some_and(|path| path.watch.silent)
    }

    /// A way through the relay for a probe, which the watch does not count as traffic.
    pub(super) fn unwatched(&mut self) -> impl Carrier {
        Via(&mut self.sender, self.path.as_mut())
    }

    pub(super) fn bound_address(&self) -> Option<SocketAddr> {
        self.path.as_ref().map(|path| path.to)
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

    pub(super) fn take_accepted_terms(&mut self) -> Option<(Leg, Kbps)> {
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
            tcp: self.is_on_tcp(),
            relay_rtt: self.rtt(),
            relay_stops_in: path
                .and_then(|path| path.stops_at)
                .map(|at| at.saturating_duration_since(now)),
            ..Stats::default()
        }
    }

    pub(super) fn next_timer(&self) -> Instant {
        let handshake = self.handshake.as_ref().map(BindState::next_timer);
        let path = self.path.as_ref().filter(|path| !path.closed);
        handshake
            .into_iter()
            .chain(path.map(Path::next_timer))
            .chain(path.and_then(|path| path.watch.next_timer()))
            .chain(self.next_udp_trial())
            .chain(self.migration.as_ref().map(Migration::next_timer))
            .min()
            .expect("without an open path there is always a handshake")
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        self.run_watch(now);
        let path = self.path.as_mut().filter(|path| !path.closed);
        if let Some((to, due)) = path.and_then(|path| Some((path.to, path.poll(now)?))) {
            if matches!(due, Due::Hello) && self.is_current(to) {
                self.health.mark_unfit();
            }
            match due {
                Due::Ping => {}
                // A move back to UDP has been accepted, and its answer does not get here.
                Due::Present(cookie) if self.tcp.address() == Some(to) && self.is_trying_udp() => {
                    self.present(now, to, cookie)
                }
                _ if self.handshake.is_some() => {}
                Due::Present(cookie) if self.is_current(to) => self.present(now, to, cookie),
                Due::Present(_) | Due::Hello => self.restart_handshake(now),
            }
            self.path.iter_mut().for_each(|path| self.sender.ping(now, path));
        }
        if self.migration.as_ref().is_some_and(|migration| migration.is_over(now)) {
            self.end_migration(now);
        }
        self.drive_handshake(now);
        self.try_udp(now);
    }

    fn run_watch(&mut self, now: Instant) {
        let Some(path) = self.path.as_mut().filter(|path| !path.closed) else {
            return;
        };
        let (to, was_silent) = (path.to, path.watch.silent);
        if path.watch.poll(now, path.likely_rtt(), is_connection(to)) {
            self.sender.uncounted_ping(now, path);
        }
        if path.watch.silent && !was_silent && self.is_current(to) {
            (self.silent, self.tcp.wanted) = (true, true);
        } else if self.tcp.wanted && self.working().is_some() {
            self.tcp.wanted = false;
        }
    }

    fn is_trying_udp(&self) -> bool {
        matches!(self.handshake, Some(BindState::Present { to, .. }) if !is_connection(to))
    }
}

impl Carrier for Binding {
    fn carry(&mut self, now: Instant, len: usize, fill: impl FnOnce(&mut [u8])) {
        let Self { sender, path, migration, .. } = self;
        match migration.as_mut().and_then(Migration::old_path) {
            Some(old) if old.is_in_doubt() => filled(len, fill, |copy| {
                Via(sender, Some(old)).carry(now, len, copy);
                Via(sender, path.as_mut()).carry(now, len, copy);
            }),
            Some(old) => Via(sender, Some(old)).carry(now, len, fill),
            None => {
                path.iter_mut().filter(|_| self.busy).for_each(|it| it.watch.on_departure(now));
                Via(sender, path.as_mut()).carry(now, len, fill);
            }
        }
    }
}

pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => (ip, address.port()).into(),
        _ => address,
    }
}

fn normalise(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let usable = addresses.into_iter().map(canonical).filter(|&address| !is_connection(address));
    usable.take(MAX_ADDRESSES).collect()
}
