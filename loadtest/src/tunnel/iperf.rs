//! iperf3 through the real `wavry host` and `wavry connect`.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use super::Sample;
use crate::relays::{Child, scratch_dir};

#[derive(Clone, Copy)]
pub(super) enum Load {
    /// So many Mbit/s of 1,200-byte datagrams.
    Udp(u32),
    Tcp,
}

pub(super) struct Tunnel {
    /// The client's port and the host's, for each of two servers.
    ports: [[String; 2]; 2],
    ends: [Child; 2],
}

impl Tunnel {
    pub(super) fn start(wavry: &Path, home: &Path) -> Result<Self> {
        let free = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("no free TCP port");
        let port = |held: TcpListener| held.local_addr().map(|at| at.port().to_string());
        let [a, b, c, d] = [free()?, free()?, free()?, free()?].map(port);
        let ports = [[a?, b?], [c?, d?]];
        let end = |words: &[&str], ports: [String; 2], ready| {
            let mut command = Command::new(wavry);
            command.env("WAVRY_HOME", home).args(words).args(["--relay-only", "--json"]);
            command.args(ports.iter().flat_map(|port| ["--udp", port, "--tcp", port]));
            let mut child = Child::spawn(&mut command, None, scratch_dir()?)?;
            child.said(ready).map(|()| child)
        };
        let host = end(&["host", "--name", "iperf"], ports.clone().map(|[_, far]| far), "hosting")?;
        // By its first status, it has had a second in which to find the path's MTU.
        let client =
            end(&["connect", "iperf"], ports.clone().map(|pair| pair.join(":")), "status")?;
        Ok(Self { ports, ends: [host, client] })
    }

    /// Runs up to two loads at once.
    pub(super) fn measure(&mut self, loads: &[Load], seconds: u64) -> Result<Vec<Sample>> {
        let iperf3 =
            |words: &[&str]| Child::spawn(Command::new("iperf3").args(words), None, scratch_dir()?);
        let (seconds, mut running) = (seconds.to_string(), Vec::new());
        for (load, [near, far]) in loads.iter().zip(&self.ports) {
            let mut server = iperf3(&["-s", "-1", "--forceflush", "-B", "127.0.0.1", "-p", far])?;
            server.said("listening")?;
            let mut words = vec!["-J", "-c", "127.0.0.1", "-p", near, "-t", &seconds];
            let rate;
            if let Load::Udp(mbps) = load {
                rate = format!("{mbps}M");
                words.extend(["-u", "-l", "1200", "-w", "4M", "-b", &rate]);
            }
            running.push((iperf3(&words)?, server));
        }
        let reports: Vec<_> =
            running.into_iter().map(|(client, _server)| client.output()).collect();
        self.ends.iter_mut().try_for_each(Child::check)?;
        reports.into_iter().map(|report| read(&report?)).collect()
    }
}

/// The receiver's figures.
fn read(report: &str) -> Result<Sample> {
    let report: Value = serde_json::from_str(report).context("iperf3 printed no JSON")?;
    let received = &report["end"]["sum_received"];
    let rate = received["bits_per_second"].as_f64();
    Ok(Sample {
        mbps: rate.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e6,
        lost_percent: received["lost_percent"].as_f64(),
    })
}
