//! What a run's figures depend on, apart from the relays.

use std::fs;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity};
use serde::Serialize;

use crate::sys::{SOCKET_BUFFER, Socket};

#[derive(Serialize)]
pub(crate) struct Machine {
    pub(crate) cpu: String,
    pub(crate) kernel: String,
    /// How many cores this program may use.
    pub(crate) cores: usize,
    pub(crate) relay_core: usize,
    pub(crate) load_core: usize,
    /// The receive buffer that the kernel grants a socket.
    pub(crate) socket_buffer_bytes: usize,
    #[serde(skip)]
    ticks_at_start: Option<[u64; 2]>,
}

impl Machine {
    pub(crate) fn inspect(relay_core: Option<usize>, load_core: Option<usize>) -> Result<Self> {
        let allowed = sched_getaffinity(None).context("cannot list the cores")?;
        let allowed: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        for core in relay_core.iter().chain(&load_core) {
            ensure!(allowed.contains(core), "core {core} is not among those allowed: {allowed:?}");
        }
        let free = |taken| allowed.iter().copied().filter(move |&core| Some(core) != taken);
        let relay_core =
            relay_core.or(free(load_core).next_back()).or(load_core).context("no core allowed")?;
        let load_core = load_core.or(free(Some(relay_core)).next()).unwrap_or(relay_core);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").ok();
        Ok(Self {
            cpu: cpu_model().unwrap_or_else(|| std::env::consts::ARCH.to_owned()),
            kernel: kernel.as_deref().map_or("unknown", str::trim).to_owned(),
            cores: allowed.len(),
            relay_core,
            load_core,
            socket_buffer_bytes: Socket::on_localhost()?.granted_buffer()?,
            ticks_at_start: ticks(),
        })
    }

    pub(crate) fn shares_a_core(&self) -> bool {
        self.relay_core == self.load_core
    }

    /// Reasons not to quote this run, so far.
    pub(crate) fn warnings(&self) -> Vec<&'static str> {
        let is_robbed = self.ticks_at_start.zip(ticks()).is_some_and(
            |([all, stolen], [all_now, stolen_now])| {
                stolen_now.saturating_sub(stolen) * 50 > all_now.saturating_sub(all).max(100)
            },
        );
        [
            (is_robbed, "the hypervisor took over 2% of this machine's time"),
            (cfg!(debug_assertions), "this is a debug build; measure with --release"),
            (self.shares_a_core(), "the relay and the load share one core"),
            (
                self.socket_buffer_bytes < SOCKET_BUFFER,
                "net.core.rmem_max is under 4 MiB, so the larger windows may lose packets",
            ),
        ]
        .into_iter()
        .filter_map(|(applies, warning)| applies.then_some(warning))
        .collect()
    }
}

/// All cores' time since boot, and how much of that a hypervisor kept for others.
fn ticks() -> Option<[u64; 2]> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<u64> = stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
    Some([ticks.iter().sum(), *ticks.get(7)?])
}

fn cpu_model() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().to_owned())
}
