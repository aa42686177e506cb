//! Linux's notices of changes. None is parsed: each listener asks the routing table for itself.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, RecvFlags, SocketFlags, SocketType, bind, recv, socket_with};

/// From `linux/rtnetlink.h`: `RTMGRP_LINK`, `RTMGRP_IPV4_IFADDR`, `RTMGRP_IPV4_ROUTE`,
/// `RTMGRP_IPV4_RULE`, `RTMGRP_IPV6_IFADDR` and `RTMGRP_IPV6_ROUTE`.
const GROUPS: u32 = 0x1 | 0x10 | 0x40 | 0x80 | 0x100 | 0x400;
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// More notices than the socket's buffer holds.
const BURST: usize = 1024;

pub(super) struct Netlink(OwnedFd);

impl Netlink {
    pub(super) fn open() -> io::Result<Self> {
        // With no protocol it is NETLINK_ROUTE.
        let socket =
            socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        bind(&socket, &SocketAddrNetlink::new(0, GROUPS))?;
        Ok(Self(socket))
    }

    /// Calls `announce` once after each burst of notices, until the socket fails.
    pub(super) fn listen(self, announce: impl Fn()) -> io::Result<Infallible> {
        let mut pause = Duration::ZERO;
        loop {
            let began = Instant::now();
            self.discard(RecvFlags::empty())?;
            pause = next_pause(pause, began.elapsed());
            thread::sleep(pause);
            (0..BURST).take_while(|_| self.discard(RecvFlags::DONTWAIT).is_ok()).for_each(drop);
            announce();
        }
    }

    /// Takes one notice. That some were lost is as good as one.
    fn discard(&self, flags: RecvFlags) -> io::Result<()> {
        match retry_on_intr(|| recv(&self.0, &mut [0; 1], flags)) {
            Ok(_) | Err(Errno::NOBUFS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// How long to let a change settle, after `quiet` with no notice. The pause grows while notices
/// keep coming, as on a router or among containers, since each announcement costs pings.
fn next_pause(last: Duration, quiet: Duration) -> Duration {
    let pause = if quiet < LONGEST_PAUSE { 2 * last } else { Duration::ZERO };
    pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_notices_are_announced_every_two_seconds_and_a_lone_one_at_once() {
        let busy = |last: &Duration| Some(next_pause(*last, Duration::from_millis(10)));
        let pauses = std::iter::successors(Some(Duration::ZERO), busy).skip(1).take(8);
        let pauses: Vec<_> = pauses.map(|pause| pause.as_millis()).collect();
        assert_eq!(pauses, [50, 100, 200, 400, 800, 1600, 2000, 2000]);
        assert_eq!(next_pause(LONGEST_PAUSE, LONGEST_PAUSE), SHORTEST_PAUSE);
    }
}
