//! Telling systemd how a daemon stands. Without `NOTIFY_SOCKET`, none of this does anything.

use std::convert::Infallible;
use std::future::pending;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;
use tracing::debug;

/// Feeds in each of the watchdog's periods, so that one that comes late does no harm.
const FEEDS: u32 = 4;
/// For what follows a drain: telling the peers, and closing the database.
const STOP_MARGIN: Duration = Duration::from_secs(15);

/// `systemctl reload` succeeds whatever comes of its signal, so the status has to tell.
static REFUSED: AtomicBool = AtomicBool::new(false);

/// The daemon has started, or has finished a reload.
pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&one_line(status))]);
}

/// The daemon waits for something before it can start, whatever the unit's `TimeoutStartSec`. This
/// must be said again within a minute.
pub fn still_starting(status: &str) {
    let extend = NotifyState::Custom("EXTEND_TIMEOUT_USEC=60000000");
    notify(&[NotifyState::Status(&one_line(status)), extend]);
}

/// Sets the line that `systemctl status` shows.
pub fn status(status: &str) {
    notify(&[NotifyState::Status(&one_line(status))]);
}

/// Brackets `work`, which reads the settings again and says whether it applied them.
pub fn reload(work: impl FnOnce() -> bool) {
    let mut states = vec![NotifyState::Reloading];
    states.extend(NotifyState::monotonic_usec_now());
    notify(&states);
    let applied = work();
    REFUSED.store(!applied, Ordering::Relaxed);
    ready(if applied { "Reloaded" } else { "Serving" });
}

/// The daemon will stop after a drain of at most `drain`, whatever the unit's `TimeoutStopSec`.
pub fn stopping(drain: Duration) {
    let extend = format!("EXTEND_TIMEOUT_USEC={}", (drain + STOP_MARGIN).as_micros());
    let status = if drain.is_zero() { "Stopping" } else { "Draining" };
    notify(&[NotifyState::Stopping, NotifyState::Status(status), NotifyState::Custom(&extend)]);
}

/// Feeds the watchdog each time that `probe` returns, so a probe that hangs gets the daemon
/// restarted. With no watchdog it never wakes.
pub async fn feed(mut probe: impl AsyncFnMut()) -> Infallible {
    let pause = pause().await;
    loop {
        probe().await;
        notify(&[NotifyState::Watchdog]);
        sleep(pause).await;
    }
}

/// As [`feed`], and keeps the status line fresh. A slow `describe` holds up no feed.
pub async fn watch(
    probe: impl AsyncFnMut(),
    mut describe: impl AsyncFnMut() -> String,
) -> Infallible {
    let report = async {
        let pause = pause().await;
        loop {
            sleep(pause).await;
            status(&describe().await);
        }
    };
    tokio::select! {
        never = feed(probe) => never,
        never = report => never,
    }
}

/// Keeps a child from speaking for this process.
pub fn conceal(child: &mut Command) -> &mut Command {
    child.env_remove("NOTIFY_SOCKET").env_remove("WATCHDOG_USEC").env_remove("WATCHDOG_PID")
}

/// The time between feeds. With no watchdog it never returns.
async fn pause() -> Duration {
    match sd_notify::watchdog_enabled().filter(|period| !period.is_zero()) {
        Some(period) => period / FEEDS,
        None => pending().await,
    }
}

/// A second line would be read as another command.
fn one_line(text: &str) -> String {
    let refused = REFUSED.load(Ordering::Relaxed);
    let prefix = if refused { "Kept the old settings; the log says why. " } else { "" };
    prefix.to_owned() + &text.replace(char::is_control, " ")
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        debug!(%error, "cannot notify systemd");
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_status_cannot_carry_a_command() {
        assert_eq!(super::one_line("eu\nMAINPID=1\x1b[2J"), "eu MAINPID=1 [2J");
    }
}
