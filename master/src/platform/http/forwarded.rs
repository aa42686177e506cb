//! Finding a request's origin behind proxies.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::Request;
use axum::http::HeaderMap;

use super::admission::Connection;
use crate::base::error::ApiError;
use crate::base::settings::Settings;
use crate::platform::origin::{Origin, unattached};

impl Origin {
    pub(crate) fn attach(request: &mut Request, settings: &Settings) -> Result<(), ApiError> {
        // Only `Principal` makes a request that has one already.
        if request.extensions().get::<Self>().is_some() {
            return Ok(());
        }
        let connection: &Arc<Connection> = request.extensions().get().ok_or_else(unattached)?;
        let origin = Self::find(connection.peer, connection.tls, request.headers(), settings)?;
        request.extensions_mut().insert(origin);
        Ok(())
    }

    fn find(
        peer: IpAddr,
        tls: bool,
        headers: &HeaderMap,
        settings: &Settings,
    ) -> Result<Self, ApiError> {
        if !(tls || peer.is_loopback() || settings.trusts(peer)) {
            let detail = "this master takes plain HTTP only from its own proxies";
            return Err(ApiError::new(403, "proxy_required", detail));
        }
        let name =
            if headers.contains_key("x-forwarded-for") { "x-forwarded-for" } else { "x-real-ip" };
        // Each proxy appends the address that it saw, so the list is true from its end for as
        // long as its writers are trusted. What lies before that is the caller's own invention.
        let mut hops =
            headers.get_all(name).iter().flat_map(|line| line.as_bytes().split(|&b| b == b','));
        let mut ip = peer;
        while let Some(hop) = hops.next_back().filter(|_| settings.trusts(ip)).and_then(parse_hop) {
            ip = hop;
        }
        Ok(Self(ip))
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let ip = hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
    ip.ok().map(|ip| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(peer: &str, tls: bool, forwarded: &[&str]) -> Result<String, &'static str> {
        let trusted_proxies = vec!["10.0.0.0/8".parse().unwrap()];
        let settings = Settings { trusted_proxies, ..Settings::default() };
        let mut headers = HeaderMap::new();
        for line in forwarded {
            headers.append("x-forwarded-for", line.parse().unwrap());
        }
        let origin = Origin::find(peer.parse().unwrap(), tls, &headers, &settings);
        origin.map(|origin| origin.source().to_string()).map_err(|error| error.code())
    }

    #[test]
    fn only_hops_that_a_trusted_proxy_wrote_count() {
        for (peer, forwarded, origin) in [
            ("192.0.2.1", &["192.0.2.9"][..], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.9, 192.0.2.1"], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.9", "192.0.2.1:80, 10.0.0.2"], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.9, nonsense"], "10.0.0.1"),
            ("10.0.0.1", &["::ffff:192.0.2.1"], "192.0.2.1"),
            ("10.0.0.1", &["2001:db8:0:1:2:3:4:5"], "2001:db8:0:1::"),
        ] {
            assert_eq!(find(peer, true, forwarded).unwrap(), origin);
        }
    }

    #[test]
    fn plain_http_that_goes_around_the_proxy_is_refused() {
        assert_eq!(find("192.0.2.1", false, &["10.0.0.1"]), Err("proxy_required"));
        assert!(find("10.0.0.1", false, &[]).is_ok() && find("127.0.0.1", false, &[]).is_ok());
    }
}
