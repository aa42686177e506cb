//! The thread that runs a registry.

use wavry_service::wall_clock;

use super::event_log::EventLog;
use super::inbox::Work;
use super::worker::CommandSender;
use super::{Inbox, ShardContext};
use crate::engine::{Event, Now, Output, Registry, Request};

/// Returns once it has passed on a request to stop.
pub(super) fn run(
    mut registry: Registry,
    inbox: &Inbox,
    commands: &CommandSender,
    context: &ShardContext,
) {
    yield_to_workers();
    let (clock, mut log) = (context.clock, EventLog::default());
    let mut stopping = false;
    while !stopping {
        let work = inbox.take(registry.next_timer().map(|due| due.since(clock.now())));
        let now = clock.now();
        match work {
            None => registry.run_timers(now),
            Some(Work::Request(request)) => {
                stopping = matches!(request, Request::Stop);
                registry.handle(now, request);
            }
            Some(Work::Presented(presented)) => {
                if let Some(demoted) =
                    registry.serve(Now { mono: now, wall: wall_clock() }, presented)
                    && let Err(reason) = inbox.present(demoted)
                {
                    context.metrics.record(&Event::Dropped(reason));
                }
            }
        }
        // Events go first, so that a peer who has its answer finds it in the metrics too.
        for output in &registry.outputs {
            if let Output::Event(event) = output {
                context.metrics.record(event);
                log.write(now, event);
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
