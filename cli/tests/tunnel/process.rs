//! A running `wavry`, and what it has printed.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::until;

pub(crate) struct Process {
    pub(crate) child: Child,
    stdout: Lines,
    stderr: Lines,
    events_read: usize,
}

#[derive(Default)]
pub(crate) struct Lines {
    text: Arc<Mutex<String>>,
    reader: Option<JoinHandle<()>>,
}

impl Lines {
    /// Reads `source` on a thread, in pieces that end with `end`.
    pub(crate) fn gather(source: impl Read + Send + 'static, end: u8) -> Self {
        let text = Arc::<Mutex<String>>::default();
        let gathered = text.clone();
        let reader = std::thread::spawn(move || {
            for line in BufReader::new(source).split(end).map_while(Result::ok) {
                *gathered.lock().unwrap() += &(String::from_utf8(line).unwrap() + "\n");
            }
        });
        Self { text, reader: Some(reader) }
    }

    pub(crate) fn text(&self) -> String {
        self.text.lock().unwrap().clone()
    }

    pub(crate) async fn line_with(&self, words: &str) -> String {
        let find = || self.text().lines().find(|line| line.contains(words)).map(str::to_owned);
        until(async || find().is_some()).await;
        find().unwrap()
    }

    pub(crate) async fn wait_for_end(&self) {
        until(async || self.reader.as_ref().is_none_or(JoinHandle::is_finished)).await;
    }
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::start_as_is(command.stdout(Stdio::piped()).stderr(Stdio::piped()))
    }

    /// Gathers only those outputs that are piped.
    pub(crate) fn start_as_is(command: &mut Command) -> Self {
        Self::spawn(command.stdin(Stdio::null()))
    }

    /// As [`Self::start_as_is`], leaving standard input alone too.
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let stdout = child.stdout.take().map(|it| Lines::gather(it, b'\n')).unwrap_or_default();
        let stderr = child.stderr.take().map(|it| Lines::gather(it, b'\n')).unwrap_or_default();
        Self { child, stdout, stderr, events_read: 0 }
    }

    /// The next event of this kind, passing over others.
    pub(crate) async fn event(&mut self, kind: &str) -> Value {
        let mut found = None;
        until(async || {
            let over = self.stdout.reader.as_ref().unwrap().is_finished();
            for line in self.stdout.text().lines().skip(self.events_read) {
                self.events_read += 1;
                found = Some(serde_json::from_str::<Value>(line).unwrap());
                if found.as_ref().unwrap()["event"] == kind {
                    return true;
                }
            }
            assert!(!over, "it stopped with no {kind} event");
            false
        })
        .await;
        found.unwrap()
    }

    /// The local ports, in the order in which they were asked for, once it has connected.
    pub(crate) async fn ports<const N: usize>(&mut self) -> [u16; N] {
        let mut ports = [0; N];
        for port in &mut ports {
            *port = self.event("listening").await["local"].as_u64().unwrap().try_into().unwrap();
        }
        self.event("connected").await;
        ports
    }

    pub(crate) async fn prints(&self, words: &str) -> String {
        self.stdout.line_with(words).await
    }

    pub(crate) async fn says(&self, words: &str) -> String {
        self.stderr.line_with(words).await
    }

    pub(crate) fn times_printed(&self, words: &str) -> usize {
        self.stdout.text().matches(words).count()
    }

    pub(crate) fn times_said(&self, words: &str) -> usize {
        self.stderr.text().matches(words).count()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) async fn stop(&mut self, signal: Signal) {
        self.signal(signal);
        assert!(self.exit().await.success());
    }

    /// Waits for it to fail, and checks that its last words are one sentence with advice.
    pub(crate) async fn fails_with(&mut self, words: &str) {
        assert_eq!(self.exit().await.code(), Some(1));
        let said = self.stderr.text();
        let last = said.lines().last().unwrap();
        assert!(last.starts_with("error: ") && last.contains(words), "{said}");
        assert!(last.contains("; ") && !last.contains(". "), "{said}");
    }

    /// As [`Self::fails_with`], and it has said nothing else.
    pub(crate) async fn fails_only_with(&mut self, words: &str) {
        self.fails_with(words).await;
        assert_eq!((self.stderr.text().lines().count(), self.stdout.text().as_str()), (1, ""));
    }

    pub(crate) async fn exit(&mut self) -> ExitStatus {
        until(async || self.child.try_wait().unwrap().is_some()).await;
        self.stdout.wait_for_end().await;
        self.stderr.wait_for_end().await;
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- a process said:\n{}", self.stderr.text());
        }
    }
}
