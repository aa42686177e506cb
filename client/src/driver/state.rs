//! A session with its socket and connections.
//!
//! Packets are numbered and sent under one lock, or a task that was held up between the two would
//! fall behind the relay's window.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use tokio::sync::watch;
use wavry_link::network::source_for;
use wavry_link::tcp::Queue;

use super::socket::Socket;
use crate::session::{Session, is_connection};

pub(super) struct State {
    pub(super) session: Session,
    pub(super) socket: Arc<Socket>,
    /// Its port, told afresh whenever the socket is replaced.
    pub(super) port: watch::Sender<u16>,
    /// By the address that stands for each.
    pub(super) connections: Vec<(SocketAddr, Arc<Queue>)>,
    pub(super) proxy_refusal: Option<io::Error>,
    /// By traffic class.
    pub(super) pollers: [Option<Waker>; 3],
    /// When the session's own task next runs its timers.
    pub(super) wakes_at: Instant,
    /// What waiters were last woken for.
    pub(super) outlook: [bool; 4],
    /// How many bindings the session had when it was last given the local addresses.
    addresses_read_at: u64,
    /// This machine's address on the route to the relay, as it was then.
    source: Option<IpAddr>,
}

impl State {
    pub(super) fn new(session: Session) -> io::Result<Self> {
        let socket = Arc::new(Socket::open()?);
        Ok(Self {
            session,
            port: watch::Sender::new(socket.port()),
            socket,
            connections: Vec::new(),
            proxy_refusal: None,
            pollers: Default::default(),
            wakes_at: Instant::now(),
            outlook: Default::default(),
            addresses_read_at: 0,
            source: None,
        })
    }

    pub(super) fn run_timers(&mut self, now: Instant) {
        // Where the system says nothing, a new binding is the sign of a change of network.
        let bindings = self.session.bindings();
        if std::mem::replace(&mut self.addresses_read_at, bindings) != bindings {
            self.source = self.session.bound_address().and_then(source_for);
            self.refresh_local_addresses(now);
        }
        self.session.run_timers(now);
        if self.session.take_rebind_request() {
            // Without one the relay still serves.
            let _ = self.rebind(now);
        }
    }

    /// The system has told of a change, which matters if the relay is now reached another way.
    pub(super) fn follow_network(&mut self, now: Instant) {
        let source = self.session.bound_address().and_then(source_for);
        if source.is_some() && std::mem::replace(&mut self.source, source) != source {
            // The old socket serves too, once the relay's COOKIE has shown the new address.
            let _ = self.rebind(now);
        }
        self.refresh_local_addresses(now);
    }

    pub(super) fn rebind(&mut self, now: Instant) -> io::Result<()> {
        self.socket = Arc::new(Socket::open()?);
        self.port.send_replace(self.socket.port());
        self.session.set_mapped_address(now, None);
        self.session.moved(now);
        Ok(())
    }

    /// Sends what is queued, and says whether the socket took it all.
    pub(super) fn flush(&mut self) -> bool {
        while let Some(transmit) = self.session.transmit() {
            if is_connection(transmit.to) {
                let open = self.connections.iter().find(|(address, _)| *address == transmit.to);
                open.into_iter().for_each(|(_, it)| it.push(Instant::now(), transmit.packets()));
            } else if !self.socket.try_send(&transmit) {
                return false;
            }
            self.session.transmitted();
        }
        true
    }

    fn refresh_local_addresses(&mut self, now: Instant) {
        let addresses = self.socket.local_addresses(self.session.relay_addresses());
        self.session.set_local_addresses(now, addresses);
    }
}
