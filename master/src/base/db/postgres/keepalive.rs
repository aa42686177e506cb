//! Making a connection to PostgreSQL fail when the server has vanished.
//!
//! Otherwise a query whose answer never comes waits for ever, and if it is the writer's, so does
//! every change.

use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{fs, io};

use socket2::{SockRef, TcpKeepalive};

/// Three probes go unanswered after as long a silence.
const PROBE: Duration = Duration::from_secs(4);
#[cfg(target_os = "linux")]
const GIVE_UP: Duration = Duration::from_secs(15);

pub(super) fn set(socket: &SockRef<'_>) -> io::Result<()> {
    // Probes are not sent while data is unacknowledged. Some sandboxes lack this option.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(GIVE_UP));
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(PROBE).with_interval(PROBE).with_retries(3),
    )
}

/// Sets it on every TCP connection of this process to `port`. sqlx does not show its sockets, so
/// they are looked for among the process's descriptors. It fails if none was set.
pub(super) fn set_on_connections_to(port: u16) -> io::Result<()> {
    let names = fs::read_dir("/dev/fd")?.flatten().map(|entry| entry.file_name());
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for number in names.filter_map(|name| name.to_str()?.parse().ok()) {
        // SAFETY: the number is not -1. If its owner closes it meanwhile, the calls fail, or give
        // a keep-alive to the socket that took its place; none reads, writes or closes anything.
        #[allow(unsafe_code)]
        let descriptor = unsafe { BorrowedFd::borrow_raw(number) };
        let socket = SockRef::from(&descriptor);
        if socket.peer_addr().ok().and_then(|it| it.as_socket()).is_some_and(|it| it.port() == port)
        {
            outcome = set(&socket).or(outcome);
        }
    }
    outcome
}
