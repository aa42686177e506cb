//! Sizing an operator's own relay from another machine.
//!
//! Nothing but a handshake is sent until the relay has accepted a lease from the operator's key.

mod streams;

use std::net::{SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use serde::{Deserialize, Serialize};
use serde_json::json;
use wavry_protocol::SigningKey;
use wavry_service::files::{self, Stored};

use self::streams::{Level, Streams};
use crate::relays::Issuer;
use crate::sys;

/// The most loss at which a step counts as carried.
const LOSS_LIMIT_PERCENT: f64 = 0.1;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The relay's IPv4 address or name, and its port
    #[arg(value_name = "HOST:PORT")]
    relay: String,
    /// A file of what `wavry-relay identity --json` prints there
    #[arg(long, value_name = "FILE")]
    identity_file: PathBuf,
    /// The file that `wavry-loadtest key` made
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// Each stream's rate, in Mbit/s
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=1000))]
    mbps: u32,
    /// The most streams to try
    #[arg(long, default_value_t = 500, value_name = "N", value_parser = value_parser!(u32).range(1..=4000))]
    streams: u32,
    /// How long each step lasts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=20))]
    seconds: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    lease_key: SigningKey,
}

impl Stored for KeyFile {
    const VERSION: u32 = 1;
}

/// Prints the key's public half, making the key if there is none.
pub(crate) fn show_key(path: &Path) -> Result<()> {
    let file = match KeyFile::load(path)? {
        Some(file) => file,
        None => {
            let file = KeyFile { lease_key: SigningKey::generate() };
            file.save(path)?;
            file
        }
    };
    println!("{}", file.lease_key.public_key());
    Ok(())
}

pub(crate) fn run(options: &Options) -> Result<()> {
    sys::catch_interrupts();
    wavry_service::allow_open_files();
    let (key_file, identity_file) = (options.key_file.display(), options.identity_file.display());
    let key = KeyFile::load(&options.key_file)?
        .with_context(|| format!("there is no {key_file}; make it with `wavry-loadtest key`"))?;
    let relay = serde_json::from_str(&files::read_text(&options.identity_file)?)
        .with_context(|| format!("{identity_file} is not from `wavry-relay identity --json`"))?;
    let mut streams = Streams::new(resolve(&options.relay)?, Issuer { relay, key: key.lease_key })?;

    if !options.json {
        println!("| Streams | Mbit/s sent | Lost, % | p50, ms | p99, ms |\n|---|---|---|---|---|");
    }
    let (mut levels, mut carried, mut count) = (Vec::new(), 0, 1);
    let limit = loop {
        streams.grow(count as usize).with_context(|| {
            format!(
                "cannot bind stream {count}; the relay needs this key as --lease-key, and room \
                 under --max-sessions"
            )
        })?;
        let level = streams.run(options.mbps, Duration::from_secs(options.seconds))?;
        let Level { mbps, lost_percent, p50_ms, p99_ms, .. } = level;
        if !options.json {
            println!("| {count} | {mbps:.0} | {lost_percent:.2} | {p50_ms:.2} | {p99_ms:.2} |");
        }
        levels.push(level);
        if lost_percent > LOSS_LIMIT_PERCENT {
            break "More lost packets. If the relay's drop counters did not rise, it was the network or this machine.";
        } else if mbps < 0.95 * f64::from(count * options.mbps) {
            break "This machine cannot send more, so the relay's limit is higher.";
        }
        carried = count;
        if count == options.streams {
            break "No more were tried; see --streams.";
        }
        count = options.streams.min(count + count.div_ceil(2));
    };
    if options.json {
        println!("{:#}", json!({ "steps": levels, "streams_carried": carried, "limit": limit }));
    } else {
        println!("\nStreams of {} Mbit/s carried: {carried}. {limit}", options.mbps);
    }
    Ok(())
}

fn resolve(text: &str) -> Result<SocketAddrV4> {
    let mut all = text.to_socket_addrs().with_context(|| format!("cannot resolve {text}"))?;
    all.find_map(|address| if let SocketAddr::V4(address) = address { Some(address) } else { None })
        .with_context(|| format!("{text} has no IPv4 address"))
}
