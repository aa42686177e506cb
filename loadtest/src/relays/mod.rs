//! The relays under test: finding them, starting them and setting up their sessions.

mod bare;
mod binding;
mod child;
mod coturn;
mod turn;
mod turn_rs;
mod wavry;

use std::net::{SocketAddrV4, UdpSocket};
use std::path::PathBuf;
use std::{env, fmt};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use serde::Serialize;

pub(crate) use self::binding::{Binding, Bound, Issuer};
pub(crate) use self::child::{Child, scratch_dir};
pub(crate) use self::wavry::Wavry;
use crate::load::{Path, Peers};
use crate::network::Link;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    /// Wavry's relay, with every check on
    Wavry,
    /// Another build of it, given with --baseline
    Baseline,
    /// No checks; recvmmsg, sendmmsg, GRO and GSO
    BareOffload,
    /// No checks; recvmmsg and sendmmsg
    BareBatched,
    /// No checks; one call a packet
    BarePlain,
    /// coturn's turnserver, through a TURN channel
    Coturn,
    /// turn-rs's turn-server, through a TURN channel
    TurnRs,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Where the relays' programs are, and what else to tell them.
#[derive(Args)]
pub(crate) struct Programs {
    /// Wavry's relay [default: wavry-relay beside this program, else on PATH]
    #[arg(long, value_name = "PATH")]
    wavry_relay: Option<PathBuf>,
    /// One more argument for Wavry's relay; may be repeated
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    wavry_relay_flag: Vec<String>,
    /// Another build of Wavry's relay, to compare a change with
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// turn-rs's server [default: turn-server on PATH]
    #[arg(long, value_name = "PATH")]
    turn_rs: Option<PathBuf>,
    /// coturn's server [default: turnserver on PATH]
    #[arg(long, value_name = "PATH")]
    coturn: Option<PathBuf>,
    /// One more argument for coturn; may be repeated
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    coturn_flag: Vec<String>,
}

impl Programs {
    /// Whether any option speaks of this relay.
    pub(crate) fn mention(&self, kind: Kind) -> bool {
        match kind {
            Kind::Wavry => self.wavry_relay.is_some() || !self.wavry_relay_flag.is_empty(),
            Kind::Baseline => self.baseline.is_some(),
            Kind::TurnRs => self.turn_rs.is_some(),
            Kind::Coturn => self.coturn.is_some() || !self.coturn_flag.is_empty(),
            Kind::BareOffload | Kind::BareBatched | Kind::BarePlain => false,
        }
    }

    /// Finds a relay's program and asks for its version, which it does on `core`.
    pub(crate) fn find(&self, kind: Kind, core: usize) -> Result<Relay> {
        let this = env::current_exe().context("cannot find this program's own file")?;
        let (program, extra_flags, version) = match kind {
            Kind::Wavry => {
                let program = our_program("wavry-relay", &self.wavry_relay)?;
                let version = wavry::version(&program, core)?;
                (program, self.wavry_relay_flag.clone(), version)
            }
            Kind::Baseline => {
                let program = self.baseline.clone().context("give the build as --baseline")?;
                let version = wavry::version(&program, core)?;
                (program, Vec::new(), version)
            }
            Kind::TurnRs => {
                let program = (self.turn_rs.clone().or_else(|| on_path("turn-server"))).context(
                    "no turn-server on PATH; `cargo install turn-server` or give --turn-rs",
                )?;
                let version = turn_rs::version(&program, core)?;
                (program, Vec::new(), version)
            }
            Kind::Coturn => {
                let program = (self.coturn.clone().or_else(|| on_path("turnserver")))
                    .context("no turnserver on PATH; install coturn or give --coturn")?;
                let version = coturn::version(&program, core)?;
                (program, self.coturn_flag.clone(), version)
            }
            Kind::BareOffload | Kind::BareBatched | Kind::BarePlain => {
                (this, Vec::new(), env!("CARGO_PKG_VERSION").to_owned())
            }
        };
        Ok(Relay { kind, version, extra_flags, program })
    }
}

/// A relay that can be started.
#[derive(Serialize)]
pub(crate) struct Relay {
    #[serde(rename = "relay")]
    pub(crate) kind: Kind,
    pub(crate) version: String,
    pub(crate) extra_flags: Vec<String>,
    #[serde(skip)]
    program: PathBuf,
}

impl Relay {
    /// Starts it afresh on `core`, with a session for each pair of `peers`.
    pub(crate) fn start(&self, peers: &Peers, core: usize) -> Result<(Child, Path)> {
        match self.kind {
            Kind::TurnRs => turn_rs::start(self, peers, core),
            Kind::Wavry | Kind::Baseline => wavry::start(self, peers, core),
            Kind::BareOffload => bare::start(self, "offload", peers, core),
            Kind::BareBatched => bare::start(self, "batched", peers, core),
            Kind::BarePlain => bare::start(self, "plain", peers, core),
            Kind::Coturn => coturn::start(self, peers, core),
        }
    }
}

/// One of Wavry's own programs: as given, else beside this one, else on PATH.
pub(crate) fn our_program(name: &str, given: &Option<PathBuf>) -> Result<PathBuf> {
    let beside = env::current_exe().ok().map(|this| this.with_file_name(name));
    (given.clone().or(beside.filter(|path| path.is_file())))
        .or_else(|| on_path(name))
        .with_context(|| format!("no {name} beside this program or on PATH; give --{name}"))
}

fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(name)).find(|path| path.is_file())
}

/// A UDP address for a relay that was free a moment ago.
fn free_address(link: Link) -> Result<SocketAddrV4> {
    let socket = UdpSocket::bind((link.relay_ip(), 0)).context("no free UDP port")?;
    Ok(SocketAddrV4::new(link.relay_ip(), socket.local_addr()?.port()))
}
