//! The thread that runs a registry.

use wavry_service::wall_clock;

use super::inbox::Work;
use super::journal::Journal;
use super::worker::CommandSender;
use super::{Inbox, Surroundings};
use crate::engine::{Note, Now, Order, Output, Registry};

/// Returns once it has passed on an order to stop.
pub(super) fn run(
    mut registry: Registry,
    inbox: &Inbox,
    commands: &CommandSender,
    around: &Surroundings,
) {
    yield_to_workers();
    let (clock, mut journal) = (around.clock, Journal::default());
    let mut stopping = false;
    while !stopping {
        let work = inbox.take(registry.next_timer().map(|due| due.since(clock.now())));
        let now = clock.now();
        match work {
            None => registry.run_timers(now),
            Some(Work::Order(order)) => {
                stopping = matches!(order, Order::Stop);
                registry.obey(now, order);
            }
            Some(Work::Presented(presented)) => {
                if let Some(demoted) =
                    registry.serve(Now { moment: now, wall: wall_clock() }, presented)
                    && let Err(reason) = inbox.present(demoted)
                {
                    around.metrics.note(&Note::Dropped(reason));
                }
            }
        }
        // Notes go first, so that a peer who has its answer finds it in the metrics too.
        for output in &registry.outputs {
            if let Output::Note(note) = output {
                around.metrics.note(note);
                journal.write(now, note);
            }
        }
        for output in registry.outputs.drain(..) {
            if let Output::Command(command) = output {
                commands.send(command);
            }
        }
    }
}

/// On a shared core, a flood of presentations must not take time from running streams.
fn yield_to_workers() {
    // Only Linux gives each thread a niceness of its own. Failure leaves the default.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}
