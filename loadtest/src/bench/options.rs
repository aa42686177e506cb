//! The benchmark's command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};

use crate::load::Workload;
use crate::relays::{Kind, Programs};

#[derive(Args)]
#[group(id = "bench")]
pub(crate) struct Options {
    /// Run only these workloads; may be repeated
    #[arg(long, value_delimiter = ',')]
    workload: Vec<Workload>,
    /// Run only these relays; may be repeated
    #[arg(long, value_delimiter = ',')]
    relay: Vec<Kind>,
    /// How many times to measure each relay on each workload
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=100))]
    pub(super) rounds: usize,
    /// How long to measure each of the three windows in a round
    #[arg(long, default_value = "0.8", value_parser = parse_seconds)]
    pub(super) seconds: Duration,
    /// The core for the relay [default: the last allowed]
    #[arg(long, value_name = "N")]
    pub(super) relay_core: Option<usize>,
    /// The core for the load [default: the first allowed]
    #[arg(long, value_name = "N")]
    pub(super) load_core: Option<usize>,
    #[command(flatten)]
    pub(super) programs: Programs,
    /// Print JSON instead of tables
    #[arg(long)]
    pub(super) json: bool,
    /// Also write the JSON to this file
    #[arg(long, value_name = "FILE", value_parser = parse_destination)]
    pub(super) json_file: Option<PathBuf>,
}

impl Options {
    pub(super) fn workloads(&self) -> impl Iterator<Item = Workload> {
        chosen(&self.workload)
    }

    pub(super) fn relays(&self) -> impl Iterator<Item = Kind> {
        chosen(&self.relay)
    }

    pub(super) fn asks_for(&self, kind: Kind) -> bool {
        self.relay.contains(&kind) || self.programs.mention(kind)
    }
}

/// Those named, or all if none is, once each and in a fixed order.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> impl Iterator<Item = T> {
    T::value_variants().iter().filter(|value| named.is_empty() || named.contains(value)).cloned()
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    // Hosts only listen, so a whole round must end before a relay unbinds them at 60 s.
    let seconds = text.parse().ok().filter(|seconds| (0.01..=2.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 2")
}

/// Catches a mistyped path before the run, not after it.
fn parse_destination(text: &str) -> Result<PathBuf, &'static str> {
    let path = Path::new(text);
    match path.parent() {
        Some(dir) if !path.is_dir() && (dir == Path::new("") || dir.is_dir()) => Ok(path.into()),
        _ => Err("expected a file in a folder that exists"),
    }
}
