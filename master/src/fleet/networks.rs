//! Which network an address is in.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use ipnet::IpNet;
use maxminddb::{PathElement, Reader};

/// What one party may well control the whole of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Network {
    Asn(u32),
    Prefix(IpNet),
}

/// An address at which the master has seen a relay, or reached it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub(super) ip: IpAddr,
    pub(super) asn: Option<u32>,
}

impl Place {
    /// Its ASN, or else its subnet.
    pub(super) fn network(self) -> Network {
        self.asn.map_or_else(|| self.prefix(24, 48), Network::Asn)
    }

    pub(super) fn prefix(self, v4: u8, v6: u8) -> Network {
        let length = if self.ip.is_ipv4() { v4 } else { v6 };
        Network::Prefix(IpNet::new(self.ip, length).map_or(self.ip.into(), |net| net.trunc()))
    }
}

/// The admin's ASN database, if there is one.
pub(crate) struct Asns(Option<Reader<Vec<u8>>>);

impl Asns {
    pub(crate) fn open(path: Option<&Path>) -> Result<Self> {
        let open = |path: &Path| {
            Reader::open_readfile(path)
                .with_context(|| format!("cannot read {} as MMDB (asn_database)", path.display()))
        };
        path.map(open).transpose().map(Self)
    }

    pub(super) fn place(&self, ip: IpAddr) -> Place {
        let ip = ip.to_canonical();
        let asn = self.0.as_ref().and_then(|reader| {
            let field = [PathElement::Key("autonomous_system_number")];
            reader.lookup(ip).ok()?.decode_path(&field).ok()?
        });
        Place { ip, asn }
    }
}
