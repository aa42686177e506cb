//! Load that does not wait for the relay: at a steady rate, or all at once.

use std::time::{Duration, Instant};

use anyhow::Result;
use wavry_protocol::Role;

use super::generator::{Counts, FIRST_ARRIVAL, Generator, STALL};
use crate::sys;

impl Generator<'_> {
    /// Sends `rate` packets a second in evenly spaced bursts. Adds each delivered packet's
    /// one-way delay to `delays`.
    pub(crate) fn pace(
        &mut self,
        rate: f64,
        duration: Duration,
        delays: &mut Vec<Duration>,
    ) -> Result<Counts> {
        self.tracker.begin_period();
        let (mut counts, start) = (Counts::default(), Instant::now());
        while let Some(elapsed) = Some(start.elapsed()).filter(|&elapsed| elapsed < duration) {
            sys::check_interrupt()?;
            let next = Duration::from_secs_f64(counts.sent as f64 / rate);
            match elapsed.checked_sub(next) {
                Some(late) => {
                    let overdue = (late.as_secs_f64() * rate) as usize;
                    counts.sent += self.send(self.shape.burst + overdue)?;
                }
                None if self.spin => {}
                None => self.peers.socket(Role::Host).wait(next - elapsed)?,
            }
            self.receive(&mut counts, |delay| delays.push(delay))?;
        }
        self.collect(&mut counts, |delay| delays.push(delay))?;
        Ok(Counts { elapsed: duration, ..counts })
    }

    /// Sends `count` packets, calls `release`, and waits for them.
    pub(crate) fn queue(
        &mut self,
        count: usize,
        release: impl FnOnce() -> Result<()>,
    ) -> Result<Counts> {
        let (mut counts, start) = (Counts::default(), Instant::now());
        while counts.sent < count as u64 {
            counts.sent += self.send(self.shape.burst.max(count - counts.sent as usize))?;
        }
        release()?;
        self.collect(&mut counts, drop)?;
        if counts.delivered < counts.sent {
            self.tracker.begin_period();
        }
        Ok(Counts { elapsed: start.elapsed(), ..counts })
    }

    /// Waits until all that was sent has arrived, or nothing more does.
    fn collect(&mut self, counts: &mut Counts, mut note: impl FnMut(Duration)) -> Result<()> {
        let mut active = Instant::now();
        while counts.delivered < counts.sent {
            sys::check_interrupt()?;
            let silence = active.elapsed();
            if self.receive(counts, &mut note)? {
                active = Instant::now();
            } else if silence > if counts.delivered == 0 { FIRST_ARRIVAL } else { STALL } {
                break;
            } else if !self.spin {
                self.peers.socket(Role::Host).wait(STALL)?;
            }
        }
        Ok(())
    }
}
