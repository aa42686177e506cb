//! The benchmark's command line.

use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};

use super::Setup;
use crate::load::Workload;
use crate::network::Link;
use crate::relays::Kind;

#[derive(Args)]
#[group(id = "bench")]
pub(crate) struct Options {
    /// Run only these workloads; may be repeated
    #[arg(long, value_delimiter = ',')]
    workload: Vec<Workload>,
    /// Run only these relays; may be repeated
    #[arg(long, value_delimiter = ',')]
    relay: Vec<Kind>,
    /// What lies between the load and the relays; a veth pair needs `ip` and `ethtool`
    #[arg(long, default_value = "loopback")]
    pub(super) link: Link,
    /// Stop each relay while a window is sent, to show its cost when it is the bottleneck
    #[arg(long)]
    pub(super) queued: bool,
    #[command(flatten)]
    pub(super) setup: Setup,
    /// Also draw the results in this SVG file
    #[arg(long, value_name = "FILE", value_parser = parse_destination)]
    pub(super) chart: Option<PathBuf>,
    /// Also write the JSON to this file
    #[arg(long, value_name = "FILE", value_parser = parse_destination)]
    pub(super) json_file: Option<PathBuf>,
}

impl Options {
    pub(super) fn workloads(&self) -> impl Iterator<Item = Workload> {
        chosen(&self.workload)
    }

    pub(super) fn relays(&self) -> impl Iterator<Item = Kind> {
        chosen(&self.relay).filter(|&kind| kind != Kind::Baseline || self.asks_for(kind))
    }

    pub(super) fn asks_for(&self, kind: Kind) -> bool {
        self.relay.contains(&kind) || self.setup.programs.mention(kind)
    }
}

/// Those named, or all if none is, once each and in a fixed order.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> impl Iterator<Item = T> {
    T::value_variants().iter().filter(|value| named.is_empty() || named.contains(value)).cloned()
}

/// Catches a mistyped path before the run, not after it.
fn parse_destination(text: &str) -> Result<PathBuf, &'static str> {
    let path = Path::new(text);
    match path.parent() {
        Some(dir) if !path.is_dir() && (dir == Path::new("") || dir.is_dir()) => Ok(path.into()),
        _ => Err("expected a file in a folder that exists"),
    }
}
