//! A running program, and all that it has printed.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use crate::until;

/// One of the three programs, with nothing of the test's environment. `WAVRY_PROGRAMS` names
/// another folder of them.
pub(crate) fn command(name: &str) -> Command {
    let built = Path::new(env!("CARGO_BIN_EXE_wavry")).with_file_name(name);
    let other = std::env::var_os("WAVRY_PROGRAMS").map(|folder| Path::new(&folder).join(name));
    let mut command = Command::new(other.unwrap_or(built));
    command.env_clear().stdin(Stdio::null());
    command
}

pub(crate) struct Program {
    pub(crate) child: Child,
    output: NamedTempFile,
}

impl Program {
    pub(crate) fn start(command: &mut Command) -> Self {
        let output = tempfile::Builder::new().append(true).tempfile().unwrap();
        let sink = || output.as_file().try_clone().unwrap();
        Self { child: command.stdout(sink()).stderr(sink()).spawn().unwrap(), output }
    }

    pub(crate) fn said(&self) -> String {
        std::fs::read_to_string(&self.output).unwrap()
    }

    /// The first line with these words, once there is one.
    pub(crate) async fn says(&self, words: &str) -> String {
        let find = || self.said().lines().find(|line| line.contains(words)).map(str::to_owned);
        until(words, async || find().is_some()).await;
        find().unwrap()
    }

    pub(crate) async fn ends(&mut self, well: bool) -> String {
        until("its end", async || self.child.try_wait().unwrap().is_some()).await;
        assert_eq!(self.child.wait().unwrap().success(), well);
        self.said()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- a program said:\n{}", self.said());
        }
    }
}
