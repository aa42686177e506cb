//! The thread that learns of changes: from the system where it can, and otherwise by looking.

use std::thread;
use std::time::Duration;

use super::route::DefaultSources;

const POLL: Duration = Duration::from_secs(2);

/// Calls `announce` after each change from now on. It is a thread and not a task, since it must
/// outlast any one runtime. If none can be had, pings still find a connection that has died.
pub(super) fn start(announce: impl Fn() + Send + 'static) {
    #[cfg(target_os = "linux")]
    let netlink = super::netlink::Netlink::open();
    let mut known = DefaultSources::now();
    let _ = thread::Builder::new().name("network".into()).spawn(move || {
        #[cfg(target_os = "linux")]
        let _ = netlink.and_then(|netlink| netlink.listen(&announce));
        loop {
            thread::sleep(POLL);
            let now = DefaultSources::now();
            if std::mem::replace(&mut known, now) != now {
                announce();
            }
        }
    });
}
