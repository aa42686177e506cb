//! Running a binary that may crash, hang or never stop talking.

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::time::{Instant, sleep};
use wavry_service::systemd;

const POLL: Duration = Duration::from_millis(10);
const MAX_OUTPUT: u64 = 4096;

/// Kills a child that is given up on, with its own children, so that its ports are free again.
struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}

/// What `command` prints, if it succeeds in time. A failure quotes its standard error, if piped.
pub(crate) async fn output(command: &mut Command, time_limit: Duration) -> Result<String> {
    let deadline = Instant::now() + time_limit;
    systemd::conceal(command).stdin(Stdio::null()).stdout(Stdio::piped()).process_group(0);
    let mut child = KillOnDrop(command.spawn().context("it cannot be run")?);
    let status = loop {
        if let Some(status) = child.0.try_wait()? {
            break status;
        }
        ensure!(Instant::now() < deadline, "it was killed after {} s", time_limit.as_secs());
        sleep(POLL).await;
    };
    let complaint = child.0.stderr.take().map(written).unwrap_or_default();
    ensure!(status.success(), "{}", format!("it ended with {status} {complaint}").trim_end());
    Ok(child.0.stdout.take().map(written).unwrap_or_default())
}

/// Does not wait for the end of the pipe, which a grandchild may hold open.
fn written(pipe: impl Read + AsFd) -> String {
    let mut bytes = Vec::new();
    if rustix::io::ioctl_fionbio(&pipe, true).is_ok() {
        let _ = pipe.take(MAX_OUTPUT).read_to_end(&mut bytes);
    }
    String::from_utf8_lossy(&bytes).trim().to_owned()
}
