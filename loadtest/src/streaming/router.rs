//! A router in the kernel, with a veth pair to each site.
//!
//! Faults and queues are here and not at the ends, whose TCP would see them and hold back.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};

use crate::site::Site;

/// How long the bottleneck's buffer takes to drain.
const BUFFER: &str = "5s";

pub(super) struct Router(Site);

impl Router {
    /// Every site's TCP uses `congestion_control`, or else the machine's.
    pub(super) fn join<'a>(
        sites: impl Iterator<Item = &'a Site>,
        congestion_control: Option<&str>,
    ) -> Result<Self> {
        let router = Site::new(0)?;
        let forward = || fs::write("/proc/sys/net/ipv4/ip_forward", "1").context("cannot forward");
        router.within(forward)?;
        let algorithm =
            congestion_control.map(|name| format!(" congctl {name}")).unwrap_or_default();
        for site in sites {
            let (port, gateway) = (port(site), Ipv4Addr::from_bits(site.ip.to_bits() - 1));
            router.run(&format!(
                "ip link add {port} type veth peer name wire netns {}",
                site.path()
            ))?;
            router.run(&format!("ip address add {gateway}/24 dev {port}"))?;
            router.run(&format!("ip link set {port} up"))?;
            site.run(&format!("ip address add {}/24 dev wire", site.ip))?;
            site.run("ip link set wire up")?;
            site.run(&format!("ip route add default via {gateway}{algorithm}"))?;
        }
        Ok(Self(router))
    }

    /// Gives `site` every address of a network.
    pub(super) fn delegate(&self, network: &str, site: &Site) -> Result<()> {
        site.run(&format!("ip route add local {network} dev lo"))?;
        self.0.run(&format!("ip route add {network} via {}", site.ip))
    }

    pub(super) fn block_udp(&self, site: &Site) -> Result<()> {
        self.blackhole("add", site, "ipproto udp blackhole priority 2")
    }

    /// Drops every packet to or from `site`, or stops doing so.
    pub(super) fn set_stalled(&self, site: &Site, is_stalled: bool) -> Result<()> {
        self.blackhole(if is_stalled { "add" } else { "delete" }, site, "blackhole priority 1")
    }

    /// Limits what goes to `site`, behind a deep buffer.
    pub(super) fn throttle(&self, site: &Site, kbps: u32) -> Result<()> {
        let bucket = format!("tbf rate {kbps}kbit burst 16kb latency {BUFFER}");
        self.0.run(&format!("tc qdisc add dev {} root {bucket}", port(site)))
    }

    fn blackhole(&self, verb: &str, site: &Site, rule: &str) -> Result<()> {
        ["from", "to"]
            .iter()
            .try_for_each(|way| self.0.run(&format!("ip rule {verb} {way} {} {rule}", site.ip)))
    }
}

fn port(site: &Site) -> String {
    format!("port{}", site.ip.octets()[2])
}
