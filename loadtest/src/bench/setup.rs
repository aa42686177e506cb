//! The options that every measure of a relay on this machine takes.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::RangedU64ValueParser;

use super::Machine;
use crate::relays::Programs;
use crate::sys;

#[derive(Args)]
pub(crate) struct Setup {
    /// How many times to take each measurement
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=100))]
    pub(crate) rounds: usize,
    /// How long each measurement in a round lasts
    #[arg(long, default_value = "0.8", value_parser = parse_seconds)]
    pub(crate) seconds: Duration,
    /// The core for the relay [default: the last allowed]
    #[arg(long, value_name = "N")]
    relay_core: Option<usize>,
    /// The core for the load [default: the first allowed]
    #[arg(long, value_name = "N")]
    load_core: Option<usize>,
    #[command(flatten)]
    pub(crate) programs: Programs,
    /// Print JSON instead of tables
    #[arg(long)]
    pub(crate) json: bool,
}

impl Setup {
    /// Pins this thread to the load's core, and warns of what would spoil the figures.
    pub(crate) fn prepare(&self) -> Result<Machine> {
        let machine = self.prepare_unpinned()?;
        sys::pin(machine.load_core).context("cannot pin the load to its core")?;
        Ok(machine)
    }

    pub(crate) fn prepare_unpinned(&self) -> Result<Machine> {
        sys::catch_interrupts();
        let machine = Machine::inspect(self.relay_core, self.load_core)?;
        machine.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        Ok(machine)
    }
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    // Hosts only listen, so a whole round must end before a relay unbinds them at 60 s.
    let seconds = text.parse().ok().filter(|seconds| (0.01..=2.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 2")
}
