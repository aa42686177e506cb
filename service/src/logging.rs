//! Logs, on standard error.

use std::fmt;
use std::sync::Mutex;

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

/// Lines that may wait for a stalled reader. Later ones are lost, so that service goes on.
const BACKLOG: usize = 8192;

static WRITER: Mutex<Option<WorkerGuard>> = Mutex::new(None);

/// Starts logging at `level`. Only Wavry's own crates are heard, since libraries' messages may
/// hold addresses and tokens.
pub fn init(level: Level) {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(BACKLOG)
        .thread_name("log")
        .finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(writer)
        .with_target(false)
        .with_timer(whole_seconds as fn(&mut Writer<'_>) -> fmt::Result);
    let ours = Targets::new().with_target("wavry", level);
    // A program that embeds ours may have set its own subscriber, which stays.
    if tracing_subscriber::registry().with(lines).with(ours).try_init().is_ok()
        && let Ok(mut slot) = WRITER.lock()
    {
        *slot = Some(guard);
    }
}

/// Writes out the lines that still wait, and ends logging.
pub fn finish() {
    if let Ok(mut slot) = WRITER.lock() {
        slot.take();
    }
}

/// Finer times would let a log be matched against a packet capture.
fn whole_seconds(writer: &mut Writer<'_>) -> fmt::Result {
    write!(writer, "{}", crate::wall_clock().whole_seconds())
}
