//! PCP, and NAT-PMP which came before it. Their sockets are connected, so only the gateway is heard.

use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use crab_nat::InternetProtocol::Udp;
use crab_nat::pcp::{self, BaseMapRequest, DropMappingRange, Nonce};
use crab_nat::{PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp};

use super::gateway::Gateway;
use super::outcome::{Failure, LIFE_SECS, Mapping, Method, public};

/// Three tries, in under two seconds.
const TRIES: Option<TimeoutConfig> = Some(TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 2,
    max_retry_timeout: None,
});

/// A port of this machine, and the public one that is suggested for it.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) gateway: Gateway,
    pub(super) port: NonZeroU16,
    pub(super) external: NonZeroU16,
}

impl Request {
    /// The router lets only the holder of `nonce` renew or delete the mapping.
    pub(super) async fn map_by_pcp(self, nonce: Nonce) -> Result<Mapping, Failure> {
        let Gateway { address, local } = self.gateway;
        let request = BaseMapRequest::new(address.into(), local.into(), Udp, self.port);
        let given = pcp::port_mapping(request, Some(nonce), None, self.options()).await;
        let given = given.map_err(|failure| match failure {
            pcp::Failure::Socket(_)
            | pcp::Failure::Timeout
            | pcp::Failure::UnsupportedVersion(_) => Failure::NoAnswer,
            pcp::Failure::NetworkFailure(_) => Failure::NoPublicAddress,
            other => refused(Method::Pcp, &other),
        })?;
        let PortMappingType::Pcp { external_ip, .. } = given.mapping_type() else {
            return Err(Failure::NoAnswer);
        };
        // PCP tells the address only with the mapping.
        let ip = public(external_ip);
        if ip.is_err() {
            self.unmap_by_pcp(nonce).await;
        }
        mapping(Method::Pcp, ip?, &given)
    }

    pub(super) async fn unmap_by_pcp(self, nonce: Nonce) {
        let Gateway { address, local } = self.gateway;
        let which = DropMappingRange::Single { protocol: Udp, internal_port: self.port };
        let _ = pcp::try_drop_mapping(address.into(), local.into(), nonce, which, TRIES).await;
    }

    pub(super) async fn map_by_nat_pmp(self) -> Result<Mapping, Failure> {
        use natpmp::Failure::{NetworkFailure, Socket, Timeout, UnsupportedVersion};
        let failed = |failure| match failure {
            Socket(_) | Timeout | UnsupportedVersion(_) => Failure::NoAnswer,
            NetworkFailure => Failure::NoPublicAddress,
            other => refused(Method::NatPmp, &other),
        };
        let gateway = self.gateway.address.into();
        let ip = public(natpmp::external_address(gateway, TRIES).await.map_err(failed)?.into())?;
        let given = natpmp::port_mapping(gateway, Udp, self.port, self.options()).await;
        mapping(Method::NatPmp, ip, &given.map_err(failed)?)
    }

    pub(super) async fn unmap_by_nat_pmp(self) {
        let gateway = self.gateway.address.into();
        let _ = natpmp::try_drop_mapping(gateway, Udp, Some(self.port), TRIES).await;
    }

    fn options(self) -> PortMappingOptions {
        PortMappingOptions {
            external_port: Some(self.external),
            lifetime_seconds: Some(LIFE_SECS),
            timeout_config: TRIES,
        }
    }
}

fn mapping(method: Method, ip: IpAddr, given: &PortMapping) -> Result<Mapping, Failure> {
    match given.lifetime() {
        0 => Err(Failure::Refused(method, "its life is zero".into())),
        life_secs => {
            Ok(Mapping { method, address: (ip, given.external_port().get()).into(), life_secs })
        }
    }
}

fn refused(method: Method, why: &impl ToString) -> Failure {
    let why = why.to_string().to_lowercase();
    Failure::Refused(method, why.trim_start_matches("server responded with code: ").into())
}
