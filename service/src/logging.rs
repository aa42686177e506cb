//! Logs, on standard error.

use std::fmt;
use std::io::{self, Write};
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
        .finish(Plain(io::stderr()));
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

/// Keeps each entry to one line that cannot act on a terminal, whatever text was put into it.
struct Plain<W>(W);

impl<W: Write> Write for Plain<W> {
    /// It is given one whole entry at a time.
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        let (text, mut line) = (String::from_utf8_lossy(entry), String::new());
        for c in text.strip_suffix('\n').unwrap_or(&text).chars() {
            match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
                true => line.extend(c.escape_default()),
                false => line.push(c),
            }
        }
        self.0.write_all((line + "\n").as_bytes()).map(|()| entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Finer times would let a log be matched against a packet capture.
fn whole_seconds(writer: &mut Writer<'_>) -> fmt::Result {
    write!(writer, "{}", crate::wall_clock().whole_seconds())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_cannot_forge_a_line_or_move_the_cursor() {
        let mut log = Plain(Vec::new());
        log.write_all("é <b>\u{1b}[2J\nWARN\u{202e}\n".as_bytes()).unwrap();
        assert_eq!(log.0, "é <b>\\u{1b}[2J\\nWARN\\u{202e}\n".as_bytes());
    }
}
