//! When each datagram of a stream left and arrived, and the figures that follow from that.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::figures::percentiles;

/// Times count from the stream's start.
pub(super) type Span = Range<Duration>;

#[derive(Clone, Copy)]
pub(super) struct Datagram {
    pub(super) sent: Duration,
    pub(super) arrived: Option<Duration>,
}

impl Datagram {
    fn delay(&self) -> Option<Duration> {
        Some(self.arrived?.saturating_sub(self.sent))
    }
}

/// In the order of sending.
#[derive(Default)]
pub(super) struct Trace(pub(super) Vec<Datagram>);

impl Trace {
    pub(super) fn sent(&self, span: &Span) -> usize {
        self.sent_in(span).count()
    }

    /// Of those sent in `span`.
    pub(super) fn lost(&self, span: &Span) -> usize {
        self.sent_in(span).filter(|datagram| datagram.arrived.is_none()).count()
    }

    pub(super) fn lost_percent(&self, span: &Span) -> f64 {
        100.0 * self.lost(span) as f64 / self.sent(span).max(1) as f64
    }

    pub(super) fn arrived(&self, span: &Span) -> usize {
        self.arrived_in(span).count()
    }

    /// The median, the 99th percentile and the longest, of those that arrived in `span`.
    pub(super) fn delays(&self, span: &Span) -> Result<[Duration; 3]> {
        let mut delays: Vec<_> = self.arrived_in(span).filter_map(Datagram::delay).collect();
        let [p50, p99] = percentiles(&mut delays).context("nothing arrived")?;
        Ok([p50, p99, delays.into_iter().fold(p99, Duration::max)])
    }

    /// The longest time with no arrival. One that began before `span` counts whole.
    pub(super) fn longest_silence(&self, span: &Span) -> Duration {
        let arrivals = self.0.iter().filter_map(|datagram| datagram.arrived);
        let last_before = arrivals.clone().filter(|&at| at < span.start).max();
        let mut times: Vec<_> = arrivals.filter(|at| span.contains(at)).collect();
        times.extend([last_before.unwrap_or(span.start), span.end]);
        times.sort_unstable();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }

    /// The arrival of the first datagram of `span` from which all that are sent for `steady` arrive
    /// within `limit`.
    pub(super) fn recovery(
        &self,
        span: &Span,
        limit: Duration,
        steady: Duration,
    ) -> Option<Duration> {
        let mut first = None;
        for datagram in self.sent_in(span) {
            if datagram.delay().is_none_or(|delay| delay > limit) {
                first = None;
            } else if datagram.sent >= first.get_or_insert(datagram).sent + steady {
                return first?.arrived;
            }
        }
        None
    }

    fn sent_in(&self, span: &Span) -> impl Iterator<Item = &Datagram> {
        self.0.iter().filter(move |datagram| span.contains(&datagram.sent))
    }

    fn arrived_in(&self, span: &Span) -> impl Iterator<Item = &Datagram> {
        self.0.iter().filter(move |datagram| datagram.arrived.is_some_and(|at| span.contains(&at)))
    }
}

pub(super) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// One every 10 ms, with these delays. Zero is a loss.
    fn trace(delays: &[u64]) -> Trace {
        let datagram = |(n, &delay): (u64, &u64)| Datagram {
            sent: ms(10 * n),
            arrived: (delay > 0).then(|| ms(10 * n + delay)),
        };
        Trace((0..).zip(delays).map(datagram).collect())
    }

    #[test]
    fn a_silence_counts_from_the_last_arrival_and_up_to_the_end() {
        let trace = trace(&[1, 1, 0, 0, 0, 1, 1]);
        assert_eq!(trace.longest_silence(&(ms(25)..ms(70))), ms(40));
        assert_eq!(trace.longest_silence(&(ms(25)..ms(200))), ms(139));
        assert_eq!(trace.lost(&(ms(25)..ms(70))), 2);
    }

    #[test]
    fn delays_are_of_what_arrives_in_the_span_whenever_it_left() {
        let delays = trace(&[100, 1, 0, 72, 63]).delays(&(ms(100)..ms(110))).unwrap();
        assert_eq!(delays, [72, 100, 100].map(ms));
    }

    #[test]
    fn a_late_or_lost_datagram_puts_recovery_off() {
        let trace = trace(&[1, 1, 9, 1, 1, 0, 2, 1, 1]);
        assert_eq!(trace.recovery(&(ms(0)..ms(90)), ms(5), ms(20)), Some(ms(62)));
        assert_eq!(trace.recovery(&(ms(0)..ms(90)), ms(5), ms(30)), None);
    }
}
