//! Parsers for flags' values.

use std::net::IpAddr;

use clap::builder::RangedI64ValueParser;
use clap::value_parser;
use ipnet::IpNet;

/// Parses a number in this range.
pub(crate) fn within(least: i64, most: i64) -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(least..=most)
}

pub(super) fn positive() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..)
}

pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse().map(|ip: IpAddr| ip.to_canonical().into()))
        .map_err(|_| "expected an address or a network, such as 10.0.0.0/8")
}
