//! The signals on which a tunnel closes its sessions, gives back its mappings and exits.

use std::future::poll_fn;
use std::task::Poll;
use std::{fs, io};

use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGINT, SIGTERM, and the SIGHUP of a terminal that closes.
pub(super) struct Stop(Vec<Signal>);

impl Stop {
    pub(super) fn install() -> io::Result<Self> {
        let hangup = is_hangup_fatal().then(SignalKind::hangup);
        let kinds = [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup);
        kinds.map(signal).collect::<Result<_, _>>().map(Self)
    }

    pub(super) async fn requested(&mut self) {
        poll_fn(|context| match self.0.iter_mut().any(|it| it.poll_recv(context).is_ready()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await
    }
}

/// A handler would undo `nohup`, so SIGHUP is left alone unless Linux says that it is not ignored.
fn is_hangup_fatal() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // Signal 1 has the lowest bit.
    ignored.and_then(|it| u128::from_str_radix(it.trim(), 16).ok()).is_some_and(|it| it & 1 == 0)
}
