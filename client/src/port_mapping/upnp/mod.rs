//! UPnP's Internet Gateway Device: finding its service, and the three calls that a mapping needs.

mod http;
mod search;
mod xml;

use std::net::{IpAddr, Ipv4Addr};

use url::Url;

use super::gateway::Gateway;
use super::outcome::{Failure, LIFE_SECS, Mapping, Method, public};

/// How many public ports are tried, where others have been given those before.
const PICKS: usize = 4;
const PORT_TAKEN: u16 = 718;
const ONLY_PERMANENT: u16 = 725;

/// What is known of one router.
#[derive(Default)]
pub(super) struct Upnp {
    /// Where a mapping has been asked for and not refused, and its public port.
    asked: Option<(Service, u16)>,
}

#[derive(Clone)]
struct Service {
    router: Ipv4Addr,
    kind: &'static str,
    control: Url,
}

impl Upnp {
    pub(super) async fn map(&mut self, gateway: Gateway, port: u16) -> Result<Mapping, Failure> {
        let mut external = self.asked.as_ref().map_or(port, |&(_, external)| external);
        let (service, ip) = self.connected_service(gateway).await?;
        let (mut code, earlier) = (PORT_TAKEN, self.asked.clone());
        for _ in 0..PICKS {
            self.asked = Some((service.clone(), external));
            let arguments = format!(
                "{}<NewInternalPort>{port}</NewInternalPort>\
                 <NewInternalClient>{}</NewInternalClient><NewEnabled>1</NewEnabled>\
                 <NewPortMappingDescription>Wavry</NewPortMappingDescription>\
                 <NewLeaseDuration>{LIFE_SECS}</NewLeaseDuration>",
                name_of(external),
                gateway.local
            );
            let Err(refusal) = service.call("AddPortMapping", &arguments).await? else {
                let address = (ip, external).into();
                return Ok(Mapping { method: Method::Upnp, address, life_secs: LIFE_SECS });
            };
            (self.asked, code, external) = (earlier.clone(), refusal, fastrand::u16(1024..));
            if code != PORT_TAKEN {
                break;
            }
        }
        Err(refused(code))
    }

    pub(super) async fn unmap(&self) {
        if let Some((service, external)) = &self.asked {
            let _ = service.call("DeletePortMapping", &name_of(*external)).await;
        }
    }

    /// A router may list several, of which one has the line. Returns its public address too.
    async fn connected_service(&self, gateway: Gateway) -> Result<(Service, IpAddr), Failure> {
        if let Some((service, _)) = &self.asked
            && let Ok(ip) = service.address().await
        {
            return Ok((service.clone(), ip));
        }
        let (router, location) = (gateway.address, search::location(gateway).await?);
        let (_, description) = http::fetch(router, &location, None).await?;
        let mut failure = Failure::Refused(Method::Upnp, "it lists no connection".into());
        for (kind, control) in xml::services(&description, &location) {
            let service = Service { router, kind, control };
            match service.address().await {
                Ok(ip) => return Ok((service, ip)),
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }
}

impl Service {
    async fn address(&self) -> Result<IpAddr, Failure> {
        let answer = self.call("GetExternalIPAddress", "").await?.map_err(refused)?;
        let address = xml::text(&answer, "NewExternalIPAddress").and_then(|it| it.parse().ok());
        public(address.ok_or(Failure::NoPublicAddress)?)
    }

    /// Returns the answer, or the code of the router's refusal.
    async fn call(&self, action: &str, arguments: &str) -> Result<Result<String, u16>, Failure> {
        let kind = self.kind;
        let body = format!(
            "<?xml version=\"1.0\"?>\r\n\
             <s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\" \
             s:encodingStyle=\"http://schemas.xmlsoap.org/soap/encoding/\"><s:Body>\
             <u:{action} xmlns:u=\"{kind}\">{arguments}</u:{action}></s:Body></s:Envelope>\r\n"
        );
        let call = Some((format!("\"{kind}#{action}\""), body));
        let (status, answer) = http::fetch(self.router, &self.control, call).await?;
        if status.is_success() {
            return Ok(Ok(answer));
        }
        let code = xml::text(&answer, "errorCode").and_then(|code| code.parse().ok());
        Ok(Err(code.unwrap_or(status.as_u16())))
    }
}

/// The arguments that name a mapping.
fn name_of(external: u16) -> String {
    format!(
        "<NewRemoteHost></NewRemoteHost><NewExternalPort>{external}</NewExternalPort>\
         <NewProtocol>UDP</NewProtocol>"
    )
}

fn refused(code: u16) -> Failure {
    let why = match code {
        ONLY_PERMANENT => "it makes only permanent ones, which a crash would leave open".into(),
        code => format!("error {code}"),
    };
    Failure::Refused(Method::Upnp, why)
}
