//! This machine's place on the network, and the system's word that it has changed.

mod monitor;
#[cfg(target_os = "linux")]
mod netlink;
mod route;

use std::sync::LazyLock;

use tokio::sync::watch;

pub(crate) use self::route::DefaultSources;
pub use self::route::source_for;

/// One monitor serves the whole process, from the first time that it is needed.
static GENERATION: LazyLock<watch::Sender<u64>> = LazyLock::new(|| {
    let generation = watch::Sender::new(0);
    let sender = generation.clone();
    monitor::start(move || sender.send_modify(|count| *count += 1));
    generation
});

/// The time between two changes. What was learnt of the network in one may not hold in another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn now() -> Self {
        Self(*GENERATION.borrow())
    }
}

/// Hears of changes to this machine's addresses, links and routes.
#[derive(Debug)]
pub struct Changes(watch::Receiver<u64>);

impl Changes {
    /// Begins to listen.
    pub fn watch() -> Self {
        Self(GENERATION.subscribe())
    }

    /// As if it had been listening since `generation`.
    pub(crate) fn since(generation: Generation) -> Self {
        let mut changes = Self::watch();
        if Generation::now() != generation {
            changes.0.mark_changed();
        }
        changes
    }

    /// Waits for a change, which may concern no route of the caller's. Cancelling it loses nothing.
    pub async fn changed(&mut self) {
        // It would fail only if the sender were dropped, and a static never is.
        let _ = self.0.changed().await;
    }
}

/// A test's sole right to announce changes, which all tests of the process would hear.
#[cfg(test)]
pub(crate) struct Simulated {
    _turn: tokio::sync::MutexGuard<'static, ()>,
}

#[cfg(test)]
impl Simulated {
    pub(crate) async fn take() -> Self {
        static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
        Self { _turn: TURN.lock().await }
    }

    pub(crate) fn change(&self) {
        GENERATION.send_modify(|count| *count += 1);
    }
}
