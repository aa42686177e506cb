//! The figures of one case.

use anyhow::Result;

use super::stream::SIZE;
use super::trace::{Span, Trace, millis};
use crate::figures::Figures;

pub(super) struct Report<'a> {
    pub(super) figures: &'a mut Figures,
    pub(super) case: &'a str,
}

impl Report<'_> {
    pub(super) fn add(&mut self, name: &str, value: f64) {
        self.figures.add(format!("{}: {name}", self.case), value);
    }

    pub(super) fn rates(&mut self, trace: &Trace, span: &Span) {
        let mbps = |count| (count * 8 * SIZE) as f64 / 1e6 / (span.end - span.start).as_secs_f64();
        self.add("offered, Mbit/s", mbps(trace.sent(span)));
        self.add("delivered, Mbit/s", mbps(trace.arrived(span)));
    }

    pub(super) fn delays(&mut self, name: &str, trace: &Trace, span: &Span) -> Result<()> {
        for (rank, delay) in ["p50", "p99", "max"].into_iter().zip(trace.delays(span)?) {
            self.add(&format!("{name}, {rank}, ms"), millis(delay));
        }
        Ok(())
    }
}
