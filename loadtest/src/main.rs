//! Measures Wavry's relay beside bare forwarders and TURN servers, and its master under load.
//!
//! `relays` starts each subject and sets up its sessions, `load` drives packets through it, and
//! `bench` orders the trials and reports them. `measures` has the relay's other figures, `control`
//! the master's, and `remote` sizes a relay on another machine. `revocation` times the kill
//! switches, and `tunnel` measures the client library and the tunnel. `trials` has the faults,
//! the floods and the soak. `streaming` follows a stream through failing paths and over TCP,
//! between the namespaces that `site` makes.

#[cfg(target_os = "linux")]
mod bench;
#[cfg(target_os = "linux")]
mod cli;
#[cfg(target_os = "linux")]
mod control;
#[cfg(target_os = "linux")]
mod deployment;
#[cfg(target_os = "linux")]
mod figures;
#[cfg(target_os = "linux")]
mod forwarder;
#[cfg(target_os = "linux")]
mod load;
#[cfg(target_os = "linux")]
mod measures;
#[cfg(target_os = "linux")]
mod network;
#[cfg(target_os = "linux")]
mod progress;
#[cfg(target_os = "linux")]
mod relays;
#[cfg(target_os = "linux")]
mod remote;
#[cfg(target_os = "linux")]
mod revocation;
#[cfg(target_os = "linux")]
mod scrape;
#[cfg(target_os = "linux")]
mod site;
#[cfg(target_os = "linux")]
mod streaming;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod sys;
#[cfg(target_os = "linux")]
mod trials;
#[cfg(target_os = "linux")]
mod tunnel;

use std::process::ExitCode;

#[cfg(target_os = "linux")]
use cli::run;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn run() -> anyhow::Result<()> {
    anyhow::bail!("wavry-loadtest runs only on Linux: it needs sendmmsg, UDP GSO and UDP GRO")
}
