//! Standard output and standard error, written by a thread of their own, so that a reader who has
//! stopped or gone holds up no traffic.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

/// Lines that may wait for a slow reader: more than there can be ports to list. Later ones are lost.
const BACKLOG: usize = 16_384;
const LAST_LINES: Duration = Duration::from_secs(2);
const ERASE_LINE: &str = "\r\x1b[K";

pub(super) struct Screen {
    lines: mpsc::Sender<Line>,
    written: oneshot::Receiver<()>,
    json: bool,
    terminal: bool,
}

/// Lets another task write notes. [`Screen::close`] waits for it to be dropped.
pub(super) struct Notes(mpsc::Sender<Line>);

enum Line {
    Output(String),
    Note(String),
    Live(String),
}

impl Screen {
    pub(super) fn open(json: bool) -> io::Result<Self> {
        let ((lines, queue), (done, written)) = (mpsc::channel(BACKLOG), oneshot::channel());
        std::thread::Builder::new().name("screen".into()).spawn(move || {
            write(queue);
            let _ = done.send(());
        })?;
        let dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        Ok(Self { lines, written, json, terminal: io::stderr().is_terminal() && !dumb })
    }

    /// A result for a script.
    pub(super) fn event(&self, event: Value) {
        if self.json {
            self.send(Line::Output(event.to_string()));
        }
    }

    /// A result for a person.
    pub(super) fn result(&self, text: String) {
        if !self.json {
            self.send(Line::Output(printable(&text)));
        }
    }

    /// Something that has happened.
    pub(super) fn note(&self, text: String) {
        self.notes().note(text);
    }

    pub(super) fn notes(&self) -> Notes {
        Notes(self.lines.clone())
    }

    /// As [`Self::note`], for what a terminal's live line shows anyway.
    pub(super) fn log(&self, text: String) {
        if !self.terminal {
            self.note(text);
        }
    }

    /// Replaces the live line, on a terminal. `text` is ASCII, so its length is its width.
    pub(super) fn live(&self, text: String) {
        if self.terminal {
            self.send(Line::Live(text));
        }
    }

    /// Erases the live line, and waits a little for the rest to be written.
    pub(super) async fn close(self) {
        drop(self.lines);
        let _ = tokio::time::timeout(LAST_LINES, self.written).await;
    }

    fn send(&self, line: Line) {
        let _ = self.lines.try_send(line);
    }
}

impl Notes {
    pub(super) fn note(&self, text: String) {
        let _ = self.0.try_send(Line::Note(printable(&text.replace('\n', " "))));
    }
}

fn write(mut queue: mpsc::Receiver<Line>) {
    let to_stderr = |text: &str| _ = io::stderr().write_all(text.as_bytes());
    let mut live = String::new();
    while let Some(line) = queue.blocking_recv() {
        if !live.is_empty() && !matches!(line, Line::Live(_)) {
            to_stderr(ERASE_LINE);
        }
        match line {
            Line::Output(text) => _ = io::stdout().write_all((text + "\n").as_bytes()),
            Line::Note(text) => to_stderr(&(text + "\n")),
            Line::Live(text) => live = text,
        }
        if !live.is_empty() {
            // A line that reached the last column would wrap, and could not be erased.
            let shown: String = live.chars().take(columns() - 1).collect();
            to_stderr(&format!("{ERASE_LINE}{shown}"));
        }
    }
    if !live.is_empty() {
        to_stderr(ERASE_LINE);
    }
}

fn columns() -> usize {
    let size = rustix::termios::tcgetwinsize(io::stderr()).ok();
    size.map(|size| size.ws_col.into()).filter(|&columns| columns > 0).unwrap_or(80)
}

fn printable(text: &str) -> String {
    text.split('\n').map(wavry_protocol::printable).collect::<Vec<_>>().join("\n")
}
