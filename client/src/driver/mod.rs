//! Runs a [`Session`] on tokio: its socket, its timers and its lease.

mod lease;
mod socket;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use tokio::sync::Notify;

pub(crate) use self::lease::{Parties, keep_lease, renew, resolve};
use self::socket::{ReceiveBuffer, Socket};
use crate::account::Outage;
use crate::session::{Session, TrafficClass};
use crate::{Ending, Error};

pub(crate) struct Driver {
    state: Mutex<State>,
    /// Wakes the task that reads the socket and runs the timers.
    wakeup: Notify,
    /// Wake those who wait for messages, by [`TrafficClass`].
    arrived: [Notify; 3],
    /// Wakes those who wait for the session to open, end or want a lease.
    state_changed: Notify,
    /// Why the last renewal failed, until one succeeds.
    renewal_error: Mutex<Option<Outage>>,
}

/// Packets are numbered and sent under one lock, or a task that was held up between the two would
/// fall behind the relay's window.
struct State {
    session: Session,
    socket: Arc<Socket>,
    /// By [`TrafficClass`].
    pollers: [Option<Waker>; 3],
    /// How many bindings the session had when it was last given the local addresses.
    addresses_read_at: u64,
}

impl Driver {
    pub(crate) fn start(session: Session) -> io::Result<Arc<Self>> {
        let state = Mutex::new(State {
            session,
            socket: Arc::new(Socket::open()?),
            pollers: Default::default(),
            addresses_read_at: 0,
        });
        let driver = Arc::new(Self {
            state,
            wakeup: Notify::new(),
            arrived: Default::default(),
            renewal_error: Mutex::default(),
            state_changed: Notify::new(),
        });
        tokio::spawn(driver.clone().run());
        Ok(driver)
    }

    pub(crate) fn read<T>(&self, look: impl FnOnce(&Session) -> T) -> T {
        look(&self.lock().session)
    }

    /// Changes the session from outside, and sends what that gave rise to.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Session, Instant)) {
        let mut state = self.lock();
        change(&mut state.session, Instant::now());
        state.flush();
        self.wakeup.notify_one();
    }

    /// Waits until nothing is queued for the socket, then lets `fill` queue more.
    pub(crate) async fn send<T>(
        &self,
        mut fill: impl FnMut(&mut Session, Instant) -> Result<T, Error>,
    ) -> Result<T, Error> {
        // A loop of sends that never block must still let the runtime's other tasks run.
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(outcome) = self.try_send(&mut fill) {
                return outcome;
            }
            let socket = self.lock().socket.clone();
            socket.writable().await?;
        }
    }

    /// As [`Driver::send`], but `None` in place of waiting.
    pub(crate) fn try_send<T>(&self, fill: impl FnOnce(&mut Session, Instant) -> T) -> Option<T> {
        let mut state = self.lock();
        let outcome = state.flush().then(|| fill(&mut state.session, Instant::now()))?;
        if !state.flush() {
            self.wakeup.notify_one();
        }
        Some(outcome)
    }

    /// Waits until `look` finds something, trying it whenever `class` has messages, and at the end.
    pub(crate) async fn wait<T>(
        &self,
        class: TrafficClass,
        look: impl FnMut(&mut Session) -> Option<T>,
    ) -> T {
        self.wait_on(&self.arrived[class as usize], look).await
    }

    /// As [`Driver::wait`], for one caller on each class.
    pub(crate) fn poll<T>(
        &self,
        class: TrafficClass,
        context: &mut Context<'_>,
        look: impl FnOnce(&mut Session) -> Option<T>,
    ) -> Poll<T> {
        let mut state = self.lock();
        let found = look(&mut state.session);
        if found.is_none() {
            state.pollers[class as usize] = Some(context.waker().clone());
        }
        found.map_or(Poll::Pending, Poll::Ready)
    }

    /// A session that opened and closed at once counts as opened, since it may hold datagrams.
    pub(crate) async fn opened(&self) -> Result<(), Ending> {
        self.wait_on(&self.state_changed, |session| match session.has_opened() {
            true => Some(Ok(())),
            false => session.ending().map(Err),
        })
        .await
    }

    pub(crate) async fn ended(&self) -> Ending {
        self.wait_on(&self.state_changed, |session| session.ending()).await
    }

    pub(crate) fn renewal_error(&self) -> MutexGuard<'_, Option<Outage>> {
        self.renewal_error.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn rebind(&self) -> io::Result<()> {
        self.lock().rebind(Instant::now())?;
        self.wakeup.notify_one();
        Ok(())
    }

    async fn wait_on<T>(
        &self,
        event: &Notify,
        mut look: impl FnMut(&mut Session) -> Option<T>,
    ) -> T {
        tokio::task::coop::consume_budget().await;
        loop {
            let notified = event.notified();
            if let Some(found) = look(&mut self.lock().session) {
                return found;
            }
            notified.await;
        }
    }

    async fn run(self: Arc<Self>) {
        let mut buffer = ReceiveBuffer::new();
        let mut timer = std::pin::pin!(tokio::time::sleep_until(Instant::now().into()));
        loop {
            let (socket, due, flushed) = {
                let (mut state, now) = (self.lock(), Instant::now());
                let had_opened = state.session.has_opened();
                for (from, datagram) in buffer.take() {
                    state.session.receive(now, from, datagram);
                }
                state.refresh_local_addresses(now);
                state.session.run_timers(now);
                if state.session.take_rebind_request() {
                    // Without one the relay still serves.
                    let _ = state.rebind(now);
                }
                let flushed = state.flush();
                let due = state.session.next_timer();
                if due.is_none()
                    || state.session.wants_lease()
                    || state.session.has_opened() != had_opened
                {
                    self.state_changed.notify_waiters();
                }
                for class in TrafficClass::ALL {
                    if due.is_none() || state.session.has_arrivals(class) {
                        self.arrived[class as usize].notify_waiters();
                        state.pollers[class as usize].take().into_iter().for_each(Waker::wake);
                    }
                }
                (state.socket.clone(), due, flushed)
            };

            let Some(due) = due else {
                return;
            };
            // Traffic keeps putting the timer off. One early wake-up is cheaper than moving it.
            if timer.is_elapsed() || due < timer.deadline().into_std() {
                timer.as_mut().reset(due.into());
            }
            tokio::select! {
                () = socket.receive(&mut buffer) => {}
                _ = socket.writable(), if !flushed => {}
                () = &mut timer => {}
                () = self.wakeup.notified() => {}
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn rebind(&mut self, now: Instant) -> io::Result<()> {
        self.socket = Arc::new(Socket::open()?);
        self.session.moved(now);
        Ok(())
    }

    /// A new binding is the sign that the machine may have changed networks.
    fn refresh_local_addresses(&mut self, now: Instant) {
        let bindings = self.session.bindings();
        if std::mem::replace(&mut self.addresses_read_at, bindings) != bindings {
            let addresses = self.socket.local_addresses(self.session.relay_addresses());
            self.session.set_local_addresses(now, addresses);
        }
    }

    /// Sends what is queued, and says whether the socket took it all.
    fn flush(&mut self) -> bool {
        while let Some(transmit) = self.session.transmit() {
            if !self.socket.try_send(&transmit) {
                return false;
            }
            self.session.transmitted();
        }
        true
    }
}
