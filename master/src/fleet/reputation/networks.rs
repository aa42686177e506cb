//! Which network an address is in.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use maxminddb::{LookupResult, PathElement, Reader};
use serde::Deserialize;

/// Where databases keep the ASN: as MaxMind and DB-IP do, as IPinfo does, and as those do that
/// have much else besides.
const FIELDS: [&[PathElement<'static>]; 3] = [
    &[PathElement::Key("autonomous_system_number")],
    &[PathElement::Key("asn")],
    &[PathElement::Key("traits"), PathElement::Key("autonomous_system_number")],
];
/// A database with no ASN in this many networks is taken to have none.
const SEARCHED: usize = 100_000;

/// What one party may well control the whole of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Network {
    Asn(u32),
    Prefix(IpNet),
}

/// An address at which the master has seen a relay, or reached it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Place {
    pub(crate) ip: IpAddr,
    pub(crate) asn: Option<u32>,
}

impl Place {
    /// Its ASN, or else its subnet.
    pub(crate) fn network(self) -> Network {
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
        path.map(read).transpose().context("asn_database").map(Self)
    }

    pub(crate) fn place(&self, ip: IpAddr) -> Place {
        let ip = ip.to_canonical();
        let asn = self.0.as_ref().and_then(|reader| asn_in(&reader.lookup(ip).ok()?));
        Place { ip, asn }
    }
}

fn read(path: &Path) -> Result<Reader<Vec<u8>>> {
    let unreadable = || format!("cannot read {} as MMDB", path.display());
    let reader = Reader::open_readfile(path).with_context(unreadable)?;
    let networks = reader.networks(Default::default()).with_context(unreadable)?;
    ensure!(
        networks.take(SEARCHED).flatten().any(|record| asn_in(&record).is_some()),
        "{} gives no ASN, in a field `autonomous_system_number` or `asn`; use a database of ASNs, \
         not one of countries or cities",
        path.display()
    );
    Ok(reader)
}

fn asn_in(record: &LookupResult<'_, Vec<u8>>) -> Option<u32> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Asn {
        Number(u32),
        Text(String),
    }

    FIELDS.iter().find_map(|field| {
        let asn = match record.decode_path(field).ok()?? {
            Asn::Number(number) => number,
            Asn::Text(text) => text.to_uppercase().trim().trim_start_matches("AS").parse().ok()?,
        };
        // Zero marks space that nobody announces, which is not one party's.
        (asn != 0).then_some(asn)
    })
}
