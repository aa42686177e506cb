//! Forwarders that check nothing, and so mark the limit of the kernel's socket path.
//!
//! A datagram's first four bytes are the index of the session whose host gets it.

use std::io::Write;
use std::net::SocketAddrV4;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use wavry_protocol::Role;

use crate::network::{Link, MAX_SESSIONS};
use crate::sys::{Inbox, Outbox, Part, Read, Socket};

/// The most datagrams that every kernel with GSO takes in one send.
const MAX_SEGMENTS: usize = 64;
const MAX_UDP_PAYLOAD: usize = 65_507;

#[derive(Args)]
pub(crate) struct Options {
    mode: Mode,
    /// How many sessions there are
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=MAX_SESSIONS as i64))]
    sessions: u32,
    /// The port at which every host receives
    #[arg(long)]
    host_port: u16,
    #[arg(long)]
    link: Link,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// recvmmsg, sendmmsg, GRO and GSO
    Offload,
    /// recvmmsg and sendmmsg
    Batched,
    /// One call a packet
    Plain,
}

/// Prints its port, then forwards until it is killed.
pub(crate) fn run(options: &Options) -> Result<()> {
    let host =
        |session| SocketAddrV4::new(options.link.peer_ip(session, Role::Host), options.host_port);
    let hosts = Hosts((0..options.sessions as usize).map(host).collect());
    let socket = Socket::on(options.link.relay_ip())?;
    let offload = matches!(options.mode, Mode::Offload);
    if offload {
        socket.enable_gro()?;
    }
    writeln!(std::io::stdout(), "{}", socket.port())?;
    match options.mode {
        Mode::Offload | Mode::Batched => forward_batches(&socket, &hosts, offload),
        Mode::Plain => forward_singly(&socket, &hosts),
    }
}

struct Hosts(Vec<SocketAddrV4>);

impl Hosts {
    fn route(&self, datagram: &[u8]) -> Option<SocketAddrV4> {
        self.0.get(u32::from_be_bytes(*datagram.first_chunk()?) as usize).copied()
    }
}

fn forward_batches(socket: &Socket, hosts: &Hosts, offload: bool) -> Result<()> {
    let mut inbox = if offload { Inbox::for_coalesced() } else { Inbox::for_datagrams() };
    let mut outbox = Outbox::new();
    loop {
        let mut batch = GsoBatch::default();
        let reads = inbox.wait(socket).context("cannot receive")?;
        let parts = reads.filter_map(|Read { segment, bytes, .. }| {
            let to = hosts.route(bytes)?;
            let continues = offload && batch.add(to, segment, bytes.len());
            Some(Part { to, from: None, segment, bytes, continues })
        });
        outbox.send(socket, parts).context("cannot send")?;
    }
}

fn forward_singly(socket: &Socket, hosts: &Hosts) -> Result<()> {
    let mut buffer = [0; wavry_protocol::packet::MAX_LEN];
    loop {
        let (len, _) = socket.udp().recv_from(&mut buffer).context("cannot receive")?;
        if let Some(to) = hosts.route(&buffer[..len]) {
            socket.udp().send_to(&buffer[..len], to).context("cannot send")?;
        }
    }
}

/// Adjacent reads that can leave in one GSO send.
#[derive(Default)]
struct GsoBatch {
    to: Option<SocketAddrV4>,
    segment: usize,
    len: usize,
}

impl GsoBatch {
    /// Whether a read joins the batch. If not, it begins the next.
    fn add(&mut self, to: SocketAddrV4, segment: usize, len: usize) -> bool {
        let joins = self.to == Some(to)
            && self.segment == segment
            && self.len.is_multiple_of(segment)
            && self.len + len <= MAX_UDP_PAYLOAD.min(MAX_SEGMENTS * segment);
        *self = Self { to: Some(to), segment, len: if joins { self.len + len } else { len } };
        joins
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joins(reads: &[(usize, usize, usize)]) -> Vec<bool> {
        let mut batch = GsoBatch::default();
        let host = |session| SocketAddrV4::new(Link::Loopback.peer_ip(session, Role::Host), 1);
        reads.iter().map(|&(to, segment, len)| batch.add(host(to), segment, len)).collect()
    }

    #[test]
    fn only_adjacent_reads_of_one_destination_and_size_join() {
        let reads = [(0, 200, 200), (0, 200, 400), (1, 200, 200), (0, 200, 200), (0, 300, 300)];
        assert_eq!(joins(&reads), [false, true, false, false, false]);
    }

    #[test]
    fn short_datagram_ends_a_gso_batch() {
        assert_eq!(joins(&[(0, 200, 300), (0, 200, 200)]), [false, false]);
    }

    #[test]
    fn gso_batch_keeps_within_the_kernels_limits() {
        assert_eq!(joins(&[(0, 1200, 19_200); 5]), [false, true, true, false, true]);
        assert_eq!(joins(&[(0, 100, 3200); 3]), [false, true, false]);
    }
}
