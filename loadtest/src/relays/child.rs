//! A process that does not outlive its handle, and leaves no files.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use crate::sys;

const TIME_LIMIT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(2);
const QUOTED_LINES: usize = 10;

pub(crate) struct Child {
    process: process::Child,
    name: String,
    dir: TempDir,
}

/// A folder that is removed when it is dropped.
pub(crate) fn scratch_dir() -> Result<TempDir> {
    TempDir::with_prefix("wavry-loadtest-").context("cannot make a temporary folder")
}

impl Child {
    /// Starts `command` on `core`. Its output goes into `dir`, which lasts as long as it does.
    pub(crate) fn spawn(
        command: &mut Command,
        core: impl Into<Option<usize>>,
        dir: TempDir,
    ) -> Result<Self> {
        let name = Path::new(command.get_program()).display().to_string();
        // Settings meant for the operator's own relay could point this one at a real master.
        for (key, _) in env::vars_os() {
            let is_given = command.get_envs().any(|(given, _)| given == key);
            if key.as_encoded_bytes().starts_with(b"WAVRY_") && !is_given {
                command.env_remove(key);
            }
        }
        // Out of reach of the terminal's Ctrl-C, which would look like a crash.
        command.stdin(Stdio::null()).process_group(0);
        sys::confine(command, core.into());
        Ok(Self { process: launch(command, dir.path())?, name, dir })
    }

    /// Kills it, and runs the `command` that it was spawned with again, in the same folder.
    pub(crate) fn respawn(&mut self, command: &mut Command) -> Result<()> {
        self.kill();
        self.process = launch(command, self.dir.path())?;
        Ok(())
    }

    /// With SIGKILL, because a relay that is asked to stop drains first.
    pub(crate) fn kill(&mut self) {
        if self.process.kill().is_ok() {
            self.process.wait().ok();
        }
    }

    /// The borrow keeps it from being reaped, so the id is still its own.
    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process), signal)?)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.dir.path()
    }

    /// Runs `command` to its end, and returns what it printed.
    pub(super) fn output_of(command: &mut Command, core: Option<usize>) -> Result<String> {
        Self::spawn(command, core, scratch_dir()?)?.output()
    }

    /// Waits for its end, and returns what it printed.
    pub(crate) fn output(mut self) -> Result<String> {
        self.wait_for("finish", |child| match child.process.try_wait()? {
            None => Ok(None),
            Some(status) if status.success() => Ok(Some(child.printed("stdout"))),
            Some(status) => Err(child.ended(status)),
        })
    }

    /// Waits for the first line that it prints.
    pub(super) fn first_line(&mut self) -> Result<String> {
        self.wait_for("start", |child| {
            child.check()?;
            Ok(child.printed("stdout").split_once('\n').map(|(line, _)| line.to_owned()))
        })
    }

    /// Waits for `label` in its log, and returns the word that follows.
    pub(crate) fn logged(&mut self, label: &str) -> Result<String> {
        self.wait_for(&format!("log `{label}`"), |child| {
            child.check()?;
            let log = child.printed("stderr");
            let word =
                log.split_once(label).and_then(|(_, rest)| rest.split_once(char::is_whitespace));
            Ok(word.map(|(word, _)| word.to_owned()))
        })
    }

    /// Waits until it has printed `text`.
    pub(crate) fn said(&mut self, text: &str) -> Result<()> {
        self.wait_for(&format!("print `{text}`"), |child| {
            child.check()?;
            Ok(child.printed("stdout").contains(text).then_some(()))
        })
    }

    /// Fails if it has ended, or if this program was asked to stop.
    pub(crate) fn check(&mut self) -> Result<()> {
        sys::check_interrupt()?;
        self.process.try_wait()?.map_or(Ok(()), |status| Err(self.ended(status)))
    }

    /// The user and system time of all its threads.
    pub(crate) fn cpu_time(&mut self) -> Result<Duration> {
        self.check()?;
        sys::cpu_time(&self.process).context("cannot read the relay's CPU clock")
    }

    pub(crate) fn resident_bytes(&mut self) -> Result<u64> {
        Ok(self.status("VmRSS:")? * 1024)
    }

    pub(crate) fn peak_bytes(&mut self) -> Result<u64> {
        Ok(self.status("VmHWM:")? * 1024)
    }

    pub(crate) fn descriptors(&mut self) -> Result<usize> {
        self.check()?;
        Ok(fs::read_dir(format!("/proc/{}/fd", self.process.id()))?.count())
    }

    /// A number from its `/proc` status.
    pub(crate) fn status(&mut self, field: &str) -> Result<u64> {
        self.check()?;
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let value =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
        Ok(value.with_context(|| format!("the process has no {field}"))?.parse()?)
    }

    /// Stops all its threads, and waits until they have stopped.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.check()?;
        let pid = Pid::from_child(&self.process);
        kill_process(pid, Signal::STOP)?;
        let until = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let stopped = waitid(WaitId::Pid(pid), until);
        self.check()?;
        Ok(stopped.map(drop)?)
    }

    pub(crate) fn resume(&mut self) -> Result<()> {
        self.check()?;
        self.signal(Signal::CONT)
    }

    fn wait_for<T>(
        &mut self,
        goal: &str,
        mut poll: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            sys::check_interrupt()?;
            if let Some(value) = poll(self)? {
                return Ok(value);
            }
            ensure!(start.elapsed() < TIME_LIMIT, "{} did not {goal} in {TIME_LIMIT:?}", self.name);
            thread::sleep(POLL);
        }
    }

    pub(crate) fn printed(&self, stream: &str) -> String {
        let bytes = fs::read(self.dir.path().join(stream)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn ended(&self, status: ExitStatus) -> anyhow::Error {
        let printed = self.printed("stderr") + &self.printed("stdout");
        let quote: String = printed
            .lines()
            .skip(printed.lines().count().saturating_sub(QUOTED_LINES))
            .flat_map(|line| ["\n    ", line])
            .collect();
        anyhow!("{} ended ({status}){quote}", self.name)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}

fn launch(command: &mut Command, dir: &Path) -> Result<process::Child> {
    command.stdout(File::create(dir.join("stdout"))?).stderr(File::create(dir.join("stderr"))?);
    command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))
}
