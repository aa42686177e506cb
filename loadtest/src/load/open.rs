//! Load that does not wait for the relay: at a steady rate, or all at once.

use std::time::{Duration, Instant};

use anyhow::Result;
use wavry_protocol::Role;

use super::generator::{FIRST_ARRIVAL, Generator, STALL, Tally};
use crate::sys;

impl Generator<'_> {
    /// Sends `rate` packets a second in evenly spaced bursts. Adds each delivered packet's
    /// one-way delay to `delays`.
    pub(crate) fn pace(
        &mut self,
        rate: f64,
        duration: Duration,
        delays: &mut Vec<Duration>,
    ) -> Result<Tally> {
        self.ledger.begin_period();
        let (mut tally, start) = (Tally::default(), Instant::now());
        while let Some(elapsed) = Some(start.elapsed()).filter(|&elapsed| elapsed < duration) {
            sys::check_interrupt()?;
            let next = Duration::from_secs_f64(tally.sent as f64 / rate);
            match elapsed.checked_sub(next) {
                Some(late) => {
                    let overdue = (late.as_secs_f64() * rate) as usize;
                    tally.sent += self.send(self.shape.burst + overdue)?;
                }
                None if self.spin => {}
                None => self.peers.socket(Role::Host).wait(next - elapsed)?,
            }
            self.receive(&mut tally, |delay| delays.push(delay))?;
        }
        self.collect(&mut tally, |delay| delays.push(delay))?;
        Ok(Tally { elapsed: duration, ..tally })
    }

    /// Sends `count` packets, calls `release`, and waits for them.
    pub(crate) fn queue(
        &mut self,
        count: usize,
        release: impl FnOnce() -> Result<()>,
    ) -> Result<Tally> {
        let (mut tally, start) = (Tally::default(), Instant::now());
        while tally.sent < count as u64 {
            tally.sent += self.send(self.shape.burst.max(count - tally.sent as usize))?;
        }
        release()?;
        self.collect(&mut tally, drop)?;
        if tally.delivered < tally.sent {
            self.ledger.begin_period();
        }
        Ok(Tally { elapsed: start.elapsed(), ..tally })
    }

    /// Waits until all that was sent has arrived, or nothing more does.
    fn collect(&mut self, tally: &mut Tally, mut note: impl FnMut(Duration)) -> Result<()> {
        let mut active = Instant::now();
        while tally.delivered < tally.sent {
            sys::check_interrupt()?;
            let silence = active.elapsed();
            if self.receive(tally, &mut note)? {
                active = Instant::now();
            } else if silence > if tally.delivered == 0 { FIRST_ARRIVAL } else { STALL } {
                break;
            } else if !self.spin {
                self.peers.socket(Role::Host).wait(STALL)?;
            }
        }
        Ok(())
    }
}
