//! The numbers that the client gives its flows.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::tunnel::wire::{Flow, LONG_NUMBERS, SHORT_NUMBERS};

/// Longer than the host remembers an idle flow, so that a late answer to one source does not reach
/// its successor.
const REST: Duration = Duration::from_secs(6 * 60);

/// By the host's port.
#[derive(Default)]
pub(super) struct Numbers(HashMap<u16, Port>);

struct Port {
    /// Those with a short header that have never been used.
    fresh: std::ops::RangeInclusive<u16>,
    /// Those that have been given back, and when, oldest first.
    resting: VecDeque<(Instant, Flow)>,
    /// The others are many, and just go round.
    long: std::iter::Cycle<std::ops::RangeInclusive<u16>>,
}

impl Numbers {
    /// A flow to `port` that is not `in_use`, with a short header if there is one to be had.
    pub(super) fn take(&mut self, now: Instant, port: u16, in_use: impl Fn(Flow) -> bool) -> Flow {
        let Port { fresh, resting, long } = self.0.entry(port).or_insert_with(|| Port {
            fresh: SHORT_NUMBERS,
            resting: VecDeque::new(),
            long: LONG_NUMBERS.cycle(),
        });
        let flow = |number| Flow::new(port, number);
        (fresh.next().map(flow))
            .or_else(|| resting.pop_front_if(|(since, _)| now >= *since + REST).map(|it| it.1))
            .or_else(|| long.map(flow).find(|&flow| !in_use(flow)))
            .expect("there are more numbers than flows")
    }

    pub(super) fn give_back(&mut self, now: Instant, flow: Flow) {
        if let Some(port) = self.0.get_mut(&flow.port()).filter(|_| flow.has_short_header()) {
            port.resting.push_back((now, flow));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_port_has_its_own_short_numbers_and_they_rest_before_they_are_used_again() {
        let (mut numbers, now) = (Numbers::default(), Instant::now());
        let flows: Vec<_> = (0..241).map(|_| numbers.take(now, 7, |_| false)).collect();
        assert!(flows[..240].iter().all(|flow| flow.has_short_header()));
        assert!(
            !flows[240].has_short_header() && numbers.take(now, 8, |_| false).has_short_header()
        );
        [flows[240], flows[5]].into_iter().for_each(|flow| numbers.give_back(now, flow));
        for _ in 0..5000 {
            let flow = numbers.take(now + REST / 2, 7, |flow| flow == flows[240]);
            assert!(!flows.contains(&flow));
        }
        assert_eq!(numbers.take(now + REST, 7, |_| false), flows[5]);
        assert!(!numbers.take(now + REST, 7, |_| false).has_short_header());
    }
}
