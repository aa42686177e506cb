//! One socket's mapping, by whichever protocol the router speaks.

use std::num::NonZeroU16;
use std::time::Duration;

use crab_nat::pcp::Nonce;
use wavry_protocol::random_bytes;

use super::gateway::Gateway;
use super::outcome::{Failure, Method, Outcome};
use super::pcp::Request;
use super::upnp::Upnp;

/// Less than a connection waits as it closes.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(1500);

pub(crate) struct Mapper {
    port: NonZeroU16,
    /// The public port to suggest: the last that was given, and at first the socket's own.
    external: NonZeroU16,
    nonce: Nonce,
    /// The router that the rest is about.
    gateway: Option<Gateway>,
    upnp: Upnp,
    /// How the last mapping was given.
    given: Option<Method>,
    /// How any has been given, or is being asked for and so may have been.
    owed: Vec<Method>,
}

impl Mapper {
    pub(crate) fn new(port: NonZeroU16) -> Self {
        let nonce = [(); 3].map(|()| u32::from_ne_bytes(random_bytes()));
        let upnp = Upnp::default();
        Self { port, external: port, nonce, gateway: None, upnp, given: None, owed: Vec::new() }
    }

    /// Asks for the mapping, or renews it. If it is cancelled, [`Self::release`] still cleans up.
    pub(crate) async fn ask(&mut self) -> Outcome {
        let gateway = Gateway::find().await?;
        if self.gateway != Some(gateway) {
            *self = Self { gateway: Some(gateway), ..Self::new(self.port) };
        }
        let request = self.request(gateway);
        let mut methods = [Method::Pcp, Method::NatPmp, Method::Upnp];
        methods.sort_by_key(|&method| Some(method) != self.given);
        let mut failure = Failure::NoAnswer;
        for method in methods {
            let is_first = !self.owed.contains(&method);
            self.owed.extend(is_first.then_some(method));
            let outcome = match method {
                Method::Pcp => request.map_by_pcp(self.nonce).await,
                Method::NatPmp => request.map_by_nat_pmp().await,
                Method::Upnp => self.upnp.map(gateway, self.port.get()).await,
            };
            if is_first && outcome.is_err() {
                self.owed.pop();
            }
            match outcome {
                Ok(mapping) => {
                    self.given = Some(method);
                    self.external = NonZeroU16::new(mapping.address.port()).unwrap_or(self.port);
                    return Ok(mapping);
                }
                Err(Failure::NoPublicAddress) => return outcome,
                Err(why) if failure == Failure::NoAnswer => failure = why,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    /// Gives the mapping back. One at a router that this machine has left is left to run out.
    pub(crate) async fn release(self) {
        let Some(gateway) = self.gateway else { return };
        let (request, nonce, upnp) = (self.request(gateway), self.nonce, &self.upnp);
        let owed = &self.owed;
        let unmap = |method| async move {
            match method {
                _ if !owed.contains(&method) => {}
                Method::Pcp => request.unmap_by_pcp(nonce).await,
                Method::NatPmp => request.unmap_by_nat_pmp().await,
                Method::Upnp => upnp.unmap().await,
            }
        };
        let all = async {
            if Gateway::find().await.is_ok_and(|now| now == gateway) {
                tokio::join!(unmap(Method::Pcp), unmap(Method::NatPmp), unmap(Method::Upnp));
            }
        };
        let _ = tokio::time::timeout(RELEASE_TIMEOUT, all).await;
    }

    fn request(&self, gateway: Gateway) -> Request {
        Request { gateway, port: self.port, external: self.external }
    }
}
