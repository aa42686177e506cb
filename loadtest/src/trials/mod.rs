//! Faults, floods and a soak, on processes of their own on loopback.
//!
//! Each fails if something is lost or goes unanswered. Times and rates are only reported.

mod attackers;
pub(crate) mod crashes;
mod durability;
mod forgeries;
pub(crate) mod master_flood;
pub(crate) mod relay_flood;
pub(crate) mod restart;
pub(crate) mod soak;
mod streams;

use std::time::Duration;

use anyhow::{Context, Result};

use crate::bench::Machine;
use crate::deployment::{Launch, Programs};
use crate::figures::{Figures, percentiles};
use crate::sys;

/// What every trial takes.
#[derive(clap::Args)]
pub(crate) struct TrialOptions {
    /// An empty PostgreSQL database for the master [default: SQLite]
    #[arg(long, value_name = "URL")]
    pub(crate) database_url: Option<String>,
    #[command(flatten)]
    pub(crate) programs: Programs,
    /// Print JSON instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

impl TrialOptions {
    fn run(&self, trial: impl AsyncFnOnce(&Machine) -> Result<Figures>) -> Result<()> {
        sys::catch_interrupts();
        wavry_service::allow_open_files();
        let machine = Machine::inspect(None, None)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(trial(&machine))?.print(&machine, self.json)
    }

    pub(crate) fn master<'a>(&'a self, flags: &[&'a str]) -> Launch<'a> {
        let database = self.database_url.iter().flat_map(|url| ["--database-url", url]);
        Launch { flags: database.chain(flags.iter().copied()).collect(), ..Launch::default() }
    }
}

fn add_times(figures: &mut Figures, what: &str, times: &mut [Duration]) -> Result<()> {
    let [median, _] = percentiles(times).with_context(|| format!("there were no {what}"))?;
    figures.add(format!("{what}: all answered, of"), times.len() as f64);
    figures.add(format!("{what}: median, ms"), median.as_secs_f64() * 1e3);
    figures.add(
        format!("{what}: slowest, ms"),
        times.iter().fold(median, |a, &b| a.max(b)).as_secs_f64() * 1e3,
    );
    Ok(())
}
