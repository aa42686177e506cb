//! How to run a master or a relay.

use std::net::SocketAddr;
use std::process::{self, Command};
use std::sync::atomic::{AtomicU16, Ordering};

use crate::site::Site;
use crate::sys;

#[derive(Default)]
pub(crate) struct Launch<'a> {
    pub(crate) core: Option<usize>,
    /// Where it runs and listens, if not on this thread's loopback.
    pub(crate) site: Option<&'a Site>,
    pub(crate) flags: Vec<&'a str>,
    pub(crate) memory_mb: Option<u64>,
    /// Whether it keeps its address through a restart.
    pub(crate) restarts: bool,
    /// Whether a master serves TLS.
    pub(crate) tls: bool,
    /// Whether a master probes its relays.
    pub(crate) probing: bool,
}

impl Launch<'_> {
    pub(super) fn apply(&self, command: &mut Command) {
        let listen = match self.site {
            Some(site) => {
                site.place(command);
                (site.ip, 0).into()
            }
            None if self.restarts => lasting_address(),
            None => ([127, 0, 0, 1], 0).into(),
        };
        command
            .arg(format!("--listen={listen}"))
            .arg("--metrics-listen=127.0.0.1:0")
            .args(&self.flags);
        if let Some(megabytes) = self.memory_mb {
            sys::cap_memory(command, megabytes);
        }
    }
}

/// The IP is this process's alone, and the system hands out no port this low.
fn lasting_address() -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let [.., high, low] = process::id().to_be_bytes();
    ([127, 56, high, low], 17_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 10_000).into()
}
