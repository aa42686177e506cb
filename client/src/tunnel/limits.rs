//! Which TCP connections wait and which are reset, so that one port's trouble spares the others.
//!
//! A connection that a program has forgotten looks just like one that is half-closed and awaits a
//! slow answer. So none is reset for its age, but only when something that all share runs out.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::notice::{Limit, Notice};

/// With [`RESERVE`], it is less than seven eighths of the streams that QUIC allows, since QUIC
/// hands back the places of finished ones only an eighth at a time.
const MAX_CONNECTIONS: u16 = 1024;
/// The same, when the other end has no control stream, and so allows only 1,024 streams.
const MAX_CONNECTIONS_UNEXTENDED: u16 = 832;
/// Places past the limit, for ports that have fewer than [`FEW`] connections.
const RESERVE: usize = 56;
const FEW: usize = 8;
/// Each may hold a 64th of QUIC's receive window, which is also handed back by eighths.
const MAX_UNREAD: u16 = 48;
/// How long a half-closed connection is idle before it may be reset to make room.
const IDLE: Duration = Duration::from_secs(5);
/// How long a program takes no byte before it counts as having stopped reading.
const STALL: Duration = Duration::from_secs(10);
/// Connections reset at each look while files are short: more than can have come since the last.
const SHED: usize = 4;

/// What a connection is doing.
#[derive(Clone, Copy)]
pub(super) struct Activity {
    pub(super) port: u16,
    /// When a byte last passed, either way.
    pub(super) moved: Instant,
    pub(super) half_closed: bool,
    /// Since when bytes have waited for this end's program to read them.
    pub(super) unread_since: Option<Instant>,
}

/// What to do about a session's connections.
#[derive(Default)]
pub(super) struct Relief {
    /// The places in the list of those to reset.
    pub(super) resets: HashSet<usize>,
    pub(super) notices: Vec<Notice>,
}

/// Some of the connections, by port: since when each has been so, and its place in the list.
struct ByPort(HashMap<u16, Vec<(Instant, usize)>>);

pub(super) fn most_connections(extended: bool) -> u16 {
    if extended { MAX_CONNECTIONS } else { MAX_CONNECTIONS_UNEXTENDED }
}

/// Whether a port that has `held` of the session's `total` connections may have another now.
pub(super) fn has_room(held: usize, total: usize, most: u16) -> bool {
    total < usize::from(most) + if held < FEW { RESERVE } else { 0 }
}

pub(super) fn relieve(now: Instant, all: &[Activity], most: u16, short_of_files: bool) -> Relief {
    let mut relief = Relief::default();
    let mut name = |port, limit| relief.notices.push(Notice::AtLimit { port, limit });

    let mut unread = ByPort::of(all, |it| it.unread_since.filter(|&since| now >= since + STALL));
    let stalled: usize = unread.0.values().map(Vec::len).sum();
    for _ in MAX_UNREAD.into()..stalled {
        if let Some((port, _, _)) = unread.worst() {
            relief.resets.extend(unread.take(port));
            name(port, Limit::Unread(MAX_UNREAD));
        }
    }

    let is_full = all.len() >= most.into();
    if let Some((port, _, _)) = ByPort::of(all, |it| is_full.then_some(it.moved)).worst() {
        name(port, Limit::Connections(most));
    }
    let mut half_closed = ByPort::of(all, |it| it.half_closed.then_some(it.moved));
    let mut shed = if short_of_files { SHED } else { 0 };
    while let Some((port, count, moved)) = half_closed.worst() {
        let total = all.len() - relief.resets.len();
        // A port with only a few is spared for as long as the reserve lasts.
        if shed > 0 && count >= FEW {
            shed -= 1;
            name(port, Limit::Files);
        } else if has_room(count, total, most) || now < moved + IDLE {
            break;
        }
        relief.resets.extend(half_closed.take(port));
    }
    relief
}

impl ByPort {
    fn of(all: &[Activity], since: impl Fn(&Activity) -> Option<Instant>) -> Self {
        let mut ports = HashMap::<_, Vec<_>>::new();
        for (index, activity) in all.iter().enumerate() {
            if let Some(since) = since(activity) {
                ports.entry(activity.port).or_default().push((since, index));
            }
        }
        ports.values_mut().for_each(|list| list.sort_unstable_by(|a, b| b.cmp(a)));
        Self(ports)
    }

    /// The port that has most, how many, and the time of its oldest, which also settles a tie.
    fn worst(&self) -> Option<(u16, usize, Instant)> {
        let ports = self.0.iter().filter_map(|(&port, it)| Some((port, it.len(), it.last()?.0)));
        ports.max_by_key(|&(_, count, oldest)| (count, std::cmp::Reverse(oldest)))
    }

    /// Removes a port's oldest.
    fn take(&mut self, port: u16) -> Option<usize> {
        self.0.get_mut(&port)?.pop().map(|(_, index)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Clone, Copy, PartialEq)]
    enum State {
        Open,
        HalfClosed,
        Unread,
    }
    use State::{HalfClosed, Open, Unread};

    const MOST: u16 = 100;

    /// Each group is a port, a count, a state and its age in seconds. Returns the ports of those
    /// that are reset, with their ages, and the last notice.
    fn relieved(
        groups: &[(u16, usize, State, u64)],
        short: bool,
    ) -> (Vec<(u16, u64)>, Option<Notice>) {
        let now = Instant::now() + Duration::from_secs(10_000);
        let group = |&(port, count, state, age): &(u16, usize, State, u64)| {
            let moved = now - Duration::from_secs(age);
            let unread_since = (state == Unread).then_some(moved);
            vec![Activity { port, moved, half_closed: state == HalfClosed, unread_since }; count]
        };
        let all: Vec<_> = groups.iter().flat_map(group).collect();
        let Relief { resets, mut notices } = relieve(now, &all, MOST, short);
        let mut resets: Vec<_> =
            resets.iter().map(|&at| (all[at].port, (now - all[at].moved).as_secs())).collect();
        resets.sort_unstable();
        (resets, notices.pop())
    }

    fn at(port: u16, limit: Limit) -> Option<Notice> {
        Some(Notice::AtLimit { port, limit })
    }

    #[test]
    fn nothing_is_reset_for_its_age_alone() {
        assert_eq!(
            relieved(&[(1, 51, HalfClosed, 9000), (2, 48, Unread, 9000)], false),
            (vec![], None)
        );
    }

    #[test]
    fn at_the_limit_the_port_with_most_half_closed_loses_its_idlest() {
        let groups = [(1, 1, HalfClosed, 900), (2, 1, HalfClosed, 7), (2, 98, HalfClosed, 6)];
        assert_eq!(relieved(&groups, false), (vec![(2, 7)], at(2, Limit::Connections(MOST))));
        let two = [(1, 52, HalfClosed, 6), (2, 51, HalfClosed, 7)];
        assert_eq!(relieved(&two, false).0, [(1, 6), (1, 6), (2, 7), (2, 7)]);
    }

    #[test]
    fn open_connections_fresh_ones_and_a_quiet_ports_few_are_spared() {
        for busy in [(2, 99, Open, 900), (2, 99, HalfClosed, 4)] {
            let relief = relieved(&[(1, 3, HalfClosed, 900), busy], false);
            assert_eq!(relief, (vec![], at(2, Limit::Connections(MOST))));
        }
        assert!(has_room(3, 102, MOST) && !has_room(99, 102, MOST) && has_room(99, 99, MOST));
    }

    #[test]
    fn many_ports_that_each_leak_a_little_do_not_keep_the_reserve() {
        let groups: Vec<_> =
            (0..78).map(|port| (port, 2, HalfClosed, 6 + u64::from(port))).collect();
        assert!(!has_room(0, 156, MOST));
        assert_eq!(relieved(&groups, false).0, [(77, 83)]);
    }

    #[test]
    fn a_shortage_of_files_does_not_wait() {
        let relief = relieved(&[(1, 1, HalfClosed, 900), (2, 30, HalfClosed, 0)], true);
        assert_eq!(relief, (vec![(2, 0); SHED], at(2, Limit::Files)));
        assert_eq!(relieved(&[(1, 7, HalfClosed, 900), (2, 30, Open, 900)], true), (vec![], None));
    }

    #[test]
    fn programs_that_do_not_read_cannot_hold_the_whole_window() {
        let groups = [(1, 1, Unread, 900), (2, 49, Unread, 10), (3, 40, Unread, 9)];
        assert_eq!(relieved(&groups, false), (vec![(2, 10); 2], at(2, Limit::Unread(48))));
    }
}
