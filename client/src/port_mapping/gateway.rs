//! Finding the default gateway. Only Linux's routes can be read.

use std::net::{IpAddr, Ipv4Addr};

use wavry_link::network::source_for;

use super::outcome::Failure;

/// Unlike `/proc/net`, this is there for a service that systemd shows only its own process.
const ROUTES: &str = "/proc/thread-self/net/route";
/// Stands for the internet when a route is looked up. Nothing is sent to it.
const ANYWHERE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Gateway {
    pub(super) address: Ipv4Addr,
    /// This machine's address on the gateway's network.
    pub(super) local: Ipv4Addr,
}

impl Gateway {
    pub(super) async fn find() -> Result<Self, Failure> {
        let routes = tokio::fs::read_to_string(ROUTES).await.unwrap_or_default();
        let address = default_route(&routes).ok_or(Failure::NoGateway)?;
        match [address, ANYWHERE].map(|to| source_for((to, 9).into())) {
            [Some(IpAddr::V4(local)), Some(outward)] if outward == local => {
                Ok(Self { address, local })
            }
            // A mapping would show the other device the very address that a VPN is there to hide.
            [Some(_), Some(_)] => Err(Failure::Bypassed),
            _ => Err(Failure::NoGateway),
        }
    }
}

/// The next hop of the default route that has the lowest metric.
fn default_route(routes: &str) -> Option<Ipv4Addr> {
    let defaults = routes.lines().filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [_, "00000000", hop, _, _, _, metric, "00000000", ..] = fields[..] else { return None };
        Some((metric.parse::<u32>().ok()?, u32::from_str_radix(hop, 16).ok()?))
    });
    let (_, hop) = defaults.min_by_key(|&(metric, _)| metric)?;
    (hop != 0).then(|| hop.to_ne_bytes().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_route_with_the_lowest_metric_names_the_gateway() {
        let route = |hop: [u8; 4], metric: u32, mask: &str| {
            let hop = u32::from_ne_bytes(hop);
            format!("eth0\t00000000\t{hop:08X}\t0003\t0\t0\t{metric}\t{mask}\t0\t0\t0\n")
        };
        let mut routes =
            "Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\n".to_owned();
        routes += &route([10, 8, 0, 1], 0, "00000080");
        assert_eq!(default_route(&routes), None);
        routes += &(route([10, 0, 0, 1], 600, "00000000") + &route([10, 0, 1, 1], 100, "00000000"));
        assert_eq!(default_route(&routes), Some([10, 0, 1, 1].into()));
        assert_eq!(default_route(&(routes + &route([0; 4], 50, "00000000"))), None);
    }
}
