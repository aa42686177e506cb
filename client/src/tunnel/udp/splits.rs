//! Telling a stream whose datagrams are being split from a stray large one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// Longer than it takes to find a path's size.
const SETTLE: Duration = Duration::from_secs(3);
/// Those in a run's first moments do not count, since the short header may not be agreed yet.
const FIRST_MOMENTS: Duration = Duration::from_secs(1);
const ENOUGH: u32 = 10;
/// A pause that ends a run. It is longer than most between keyframes.
const PAUSE: Duration = Duration::from_secs(5);

/// By the host's port.
#[derive(Default)]
pub(super) struct Splits(HashMap<u16, Run>);

/// Split datagrams, with no pause between them and no change in the path's size.
struct Run {
    room: usize,
    began: Instant,
    last: Instant,
    count: u32,
}

impl Splits {
    /// Notes a message that was longer than `room`, and says whether it is one of a stream.
    pub(super) fn note(&mut self, now: Instant, port: u16, room: usize) -> bool {
        let new = || Run { room, began: now, last: now, count: 0 };
        let run = self.0.entry(port).or_insert_with(new);
        if run.room != room || now > run.last + PAUSE {
            *run = new();
        }
        run.last = now;
        run.count = run.count.saturating_add((now >= run.began + FIRST_MOMENTS).into());
        let is_stream = run.count >= ENOUGH && now >= run.began + SETTLE;
        if is_stream {
            *run = new();
        }
        is_stream
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When the first of some splits, each a time in milliseconds and the room, counts as a stream.
    fn first(splits: impl IntoIterator<Item = (u64, usize)>) -> Option<u64> {
        let (mut seen, start) = (Splits::default(), Instant::now());
        let mut splits = splits.into_iter();
        splits
            .find(|&(at, room)| seen.note(start + Duration::from_millis(at), 7, room))
            .map(|it| it.0)
    }

    #[test]
    fn a_stream_counts_once_the_paths_size_has_settled() {
        assert_eq!(first((0..9000).map(|at| (at, 1411))), Some(3000));
        assert_eq!(
            first((0..9000).map(|at| (at, if at < 2000 { 1139 } else { 1411 }))),
            Some(5000)
        );
        let keyframes = (0..5).flat_map(|frame| [(frame * 2000, 1411); 20]);
        assert_eq!(first(keyframes), Some(4000));
    }

    #[test]
    fn strays_and_a_burst_at_the_start_do_not_count() {
        assert_eq!(first((0..100).map(|n| (n * 6000, 1411))), None);
        assert_eq!(first((0..900).chain([4000, 8000]).map(|at| (at, 1411))), None);
    }
}
