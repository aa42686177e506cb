//! The words for a tunnel's notices, and for the router's answer.

use wavry_client::port_mapping::{Failure, Outcome};
use wavry_client::tunnel::{Limit, Notice, Refusal};

/// Whose user is told.
#[derive(Clone, Copy)]
pub(super) enum End {
    Client,
    Host,
}

pub(super) fn notice(notice: Notice, end: End) -> String {
    let place = match end {
        End::Client => "there",
        End::Host => "here",
    };
    match notice {
        Notice::Refused { protocol, port, refusal } => match refusal {
            Refusal::NotListening => format!(
                "nothing listens on {protocol} port {port} {place}; start the program, on its loopback address"
            ),
            Refusal::NotOffered => {
                format!("{protocol} port {port} is not offered; `wavry host` {place} can name it")
            }
            _ => format!(
                "the host could not connect to its {protocol} port {port}; it may have too many files open"
            ),
        },
        Notice::Split { port, fits } => format!(
            "datagrams on UDP port {port} are being split, which multiplies their loss; have the program send at most {fits} bytes in each"
        ),
        Notice::AtLimit { port, limit: Limit::Connections(most) } => format!(
            "the tunnel is at its limit of {most} TCP connections, with most on port {port}, so callers there wait and idle half-closed ones are reset; check that the programs at both ends close their connections"
        ),
        Notice::AtLimit { port, limit: Limit::Unread(most) } => format!(
            "the tunnel is over its limit of {most} TCP connections that are not being read, so some on port {port} are reset; check whether the program at either end has hung"
        ),
        Notice::AtLimit { port, limit: Limit::Files } => format!(
            "one end is near its limit on open files, so half-closed connections on TCP port {port} are reset; check that the programs at both ends close their connections, or raise `ulimit -n`"
        ),
        other => format!("{other:?}"),
    }
}

pub(super) fn mapping(outcome: &Outcome) -> String {
    match outcome {
        Ok(mapping) => format!("the router forwards a port to this session, by {}", mapping.method),
        Err(failure @ (Failure::NoAnswer | Failure::Refused(..))) => {
            format!(
                "no port is mapped, as {failure}; allow it in the router's settings, or use --map-ports at the other end"
            )
        }
        Err(failure) => {
            format!("no port is mapped, as {failure}; try --map-ports at the other end")
        }
    }
}
