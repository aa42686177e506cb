//! Whether this process is about to run out of file descriptors.

/// The system hands out the lowest free descriptor, so a new one tells how few are left.
#[cfg(unix)]
pub(super) fn are_short() -> bool {
    use std::os::fd::AsRawFd;

    use rustix::process::{Resource, getrlimit};
    use socket2::{Domain, Socket, Type};

    /// Enough for other ports, new sessions and the device's own files.
    const SPARE: u64 = 64;

    let (limit, probe) =
        (getrlimit(Resource::Nofile), Socket::new(Domain::IPV4, Type::DGRAM, None));
    match (limit.current, probe) {
        (Some(limit), Ok(probe)) => u64::from(probe.as_raw_fd().unsigned_abs()) + SPARE >= limit,
        (None, Ok(_)) => false,
        (_, Err(_)) => true,
    }
}

/// Other systems have no such limit.
#[cfg(not(unix))]
pub(super) fn are_short() -> bool {
    false
}
