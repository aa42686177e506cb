//! Runs a [`Session`] on tokio: its socket, its timers and its lease.

mod lease;
mod socket;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::Notify;

pub(crate) use self::lease::{keep_lease, renew, resolve};
use self::socket::{ReceiveBuffer, Socket};
use crate::session::{Session, Status};
use crate::{Ending, Error};

pub(crate) struct Driver {
    state: Mutex<State>,
    /// Wakes the task that reads the socket and runs the timers.
    attention: Notify,
    /// Wakes those who wait for datagrams or for the session to open.
    arrived: Notify,
    /// Wakes those who wait for it to end or to want a lease, which datagrams alone do not.
    turned: Notify,
}

/// Packets are numbered and sent under one lock, or a task that was held up between the two would
/// fall behind the relay's window.
struct State {
    session: Session,
    socket: Arc<Socket>,
}

impl Driver {
    pub(crate) fn start(session: Session) -> io::Result<Arc<Self>> {
        let state = Mutex::new(State { session, socket: Arc::new(Socket::open()?) });
        let driver = Arc::new(Self {
            state,
            attention: Notify::new(),
            arrived: Notify::new(),
            turned: Notify::new(),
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
        self.attention.notify_one();
    }

    /// Waits until nothing is queued for the socket, then lets `fill` queue more.
    pub(crate) async fn send(
        &self,
        fill: impl FnOnce(&mut Session, Instant) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // A loop of sends that never block must still let the runtime's other tasks run.
        tokio::task::coop::consume_budget().await;
        loop {
            let socket = {
                let mut state = self.lock();
                if state.flush() {
                    let outcome = fill(&mut state.session, Instant::now());
                    if !state.flush() {
                        self.attention.notify_one();
                    }
                    return outcome;
                }
                state.socket.clone()
            };
            socket.writable().await?;
        }
    }

    /// Waits until `look` finds something, trying it after every arrival.
    pub(crate) async fn wait<T>(&self, look: impl FnMut(&mut Session) -> Option<T>) -> T {
        self.wait_on(&self.arrived, look).await
    }

    pub(crate) async fn ended(&self) -> Ending {
        self.wait_on(&self.turned, |session| match session.status() {
            Status::Ended(ending) => Some(ending.clone()),
            _ => None,
        })
        .await
    }

    pub(crate) fn rebind(&self) -> io::Result<()> {
        self.lock().socket = Arc::new(Socket::open()?);
        self.update(Session::moved);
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
                for (from, datagram) in buffer.take() {
                    state.session.receive(now, from, datagram);
                }
                state.session.run_timers(now);
                let flushed = state.flush();
                let due = state.session.next_timer();
                if due.is_none() || state.session.wants_lease() {
                    self.turned.notify_waiters();
                }
                (state.socket.clone(), due, flushed)
            };
            self.arrived.notify_waiters();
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
                () = self.attention.notified() => {}
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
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
