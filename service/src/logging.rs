//! Logs, on standard error.

use std::fmt;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

/// Starts logging at `level`. Only Wavry's own crates are heard, since libraries' messages may
/// hold addresses and tokens.
pub fn init(level: Level) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        // A closed standard error must not stop the program.
        .log_internal_errors(false)
        .with_timer(whole_seconds as fn(&mut Writer<'_>) -> fmt::Result);
    let ours = Targets::new().with_target("wavry", level);
    // A program that embeds ours may have set its own subscriber, which stays.
    let _ = tracing_subscriber::registry().with(lines).with(ours).try_init();
}

/// Finer times would let a log be matched against a packet capture.
fn whole_seconds(writer: &mut Writer<'_>) -> fmt::Result {
    write!(writer, "{}", crate::wall_clock().whole_seconds())
}
