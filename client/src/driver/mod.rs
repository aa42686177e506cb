//! Runs a [`Session`] on tokio: its socket, its connections, its timers and its lease.

mod contact;
mod lease;
mod mapping;
mod socket;
mod state;
mod tcp;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use tokio::sync::{Notify, watch};

pub(crate) use self::contact::Contact;
pub(crate) use self::lease::{Parties, keep_lease, renew};
pub(crate) use self::mapping::keep_mapping;
use self::socket::ReceiveBuffer;
use self::state::State;
use crate::account::{Account, Outage};
use crate::session::{Session, TrafficClass};
use crate::{Ending, Error, port_mapping};

pub(crate) struct Driver {
    state: Mutex<State>,
    /// Wakes the task that reads the socket and runs the timers.
    wakeup: Notify,
    /// Wake those who wait for messages, by [`TrafficClass`].
    arrived: [Notify; 3],
    /// Wakes those who wait for the session to open or end, or for a change in what it wants.
    state_changed: Notify,
    /// Why the last renewal failed, until one succeeds.
    renewal_error: Mutex<Option<Outage>>,
    /// What the router last said, if it has been asked for a port.
    mapping: watch::Sender<Option<port_mapping::Outcome>>,
    /// The present lease's relay.
    contact: watch::Sender<Contact>,
}

impl Driver {
    pub(crate) fn start(
        session: Session,
        account: Arc<Account>,
        contact: Contact,
    ) -> io::Result<Arc<Self>> {
        let driver = Arc::new(Self {
            state: Mutex::new(State::new(session)?),
            wakeup: Notify::new(),
            arrived: Default::default(),
            renewal_error: Mutex::default(),
            state_changed: Notify::new(),
            mapping: watch::Sender::new(None),
            contact: watch::Sender::new(contact),
        });
        tokio::spawn(driver.clone().run());
        tokio::spawn(driver.clone().reach_relay(account));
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
        self.wake_if_needed(&mut state);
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

    /// What a proxy said when it last refused a connection to the relay.
    pub(crate) fn take_proxy_refusal(&self) -> Option<io::Error> {
        self.lock().proxy_refusal.take()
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

    async fn reach_relay(self: Arc<Self>, account: Arc<Account>) {
        tokio::select! {
            _ = self.ended() => {}
            _ = contact::follow(&self, &account) => {}
            _ = tcp::connect_when_wanted(&self, &account) => {}
        }
    }

    async fn run(self: Arc<Self>) {
        let mut buffer = ReceiveBuffer::new();
        let mut timer = std::pin::pin!(tokio::time::sleep_until(Instant::now().into()));
        loop {
            let (socket, flushed) = {
                let (mut state, now) = (self.lock(), Instant::now());
                self.take_in(&mut state, now, buffer.take());
                let flushed = state.flush();
                let Some(due) = state.session.next_timer() else {
                    return;
                };
                // Traffic keeps putting the timer off. One early wake-up is cheaper than moving it.
                if timer.is_elapsed() || due < state.wakes_at {
                    state.wakes_at = due;
                    timer.as_mut().reset(due.into());
                }
                (state.socket.clone(), flushed)
            };
            tokio::select! {
                () = socket.receive(&mut buffer) => {}
                _ = socket.writable(), if !flushed => {}
                () = &mut timer => {}
                () = self.wakeup.notified() => {}
            }
        }
    }

    /// Gives the session datagrams and the time, and wakes whoever waits for what came of that.
    fn take_in<'a>(
        &self,
        state: &mut State,
        now: Instant,
        datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>,
    ) {
        datagrams.for_each(|(from, datagram)| state.session.receive(now, from, datagram));
        state.run_timers(now);
        let session = &state.session;
        let is_over = session.ending().is_some();
        let outlook = [session.has_opened(), is_over, session.wants_lease(), session.wants_tcp()];
        // A grant may come and another be wanted between two looks.
        if std::mem::replace(&mut state.outlook, outlook) != outlook || outlook[2] || outlook[3] {
            self.state_changed.notify_waiters();
        }
        for class in TrafficClass::ALL {
            if is_over || state.session.has_arrivals(class) {
                self.arrived[class as usize].notify_waiters();
                state.pollers[class as usize].take().into_iter().for_each(Waker::wake);
            }
        }
    }

    /// Sends what is queued, and wakes the session's own task if that has more to do.
    fn wake_if_needed(&self, state: &mut State) {
        if !state.flush() || state.session.next_timer().is_none_or(|due| due < state.wakes_at) {
            self.wakeup.notify_one();
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
