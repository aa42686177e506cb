//! Opening the sockets, and finding out what they can do.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use socket2::{Domain, SockRef, Type};
use tracing::{info, warn};

use super::Socket;
#[cfg(target_os = "linux")]
use super::linux::{self, options};

/// The parts of the fast path that are wanted or, once the sockets are open, in use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Features {
    pub(crate) batching: bool,
    pub(crate) gro: bool,
    pub(crate) gso: bool,
}

pub(crate) struct Listeners {
    /// For each worker, one socket for each address.
    pub(crate) workers: Vec<Arc<[Socket]>>,
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) features: Features,
}

impl Listeners {
    /// Binds every address for `workers` workers, or for one if packets cannot be steered.
    pub(crate) fn open(
        listen: &[SocketAddr],
        workers: u32,
        buffer: usize,
        wanted: Features,
    ) -> Result<Self> {
        Self::open_with(listen, workers, buffer, wanted, steer)
    }

    pub(super) fn open_with(
        listen: &[SocketAddr],
        workers: u32,
        buffer: usize,
        wanted: Features,
        steer: fn(&Socket, u32) -> io::Result<()>,
    ) -> Result<Self> {
        let mut first = Vec::new();
        for &address in listen {
            // `[::]` takes IPv4 as well, unless IPv4 is given an address of its own on that port.
            let only_v6 =
                listen.iter().any(|other| other.is_ipv4() && other.port() == address.port());
            let socket = match bind(address, only_v6, false) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                        && address.ip().is_unspecified() =>
                {
                    info!("this machine has no IPv6, so the relay listens on IPv4 alone");
                    if only_v6 {
                        continue;
                    }
                    bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), false, false)
                }
                result => result,
            };
            first.push(socket.with_context(|| format!("cannot listen on UDP {address} (listen)"))?);
        }
        let addresses =
            first.iter().map(|socket| socket.udp.local_addr()).collect::<io::Result<_>>()?;
        let mut all = match share(&first, workers, steer) {
            Ok(others) => others,
            Err(error) => {
                warn!(%error, "packets cannot be steered by session here, so the relay runs one worker");
                Vec::new()
            }
        };
        all.insert(0, first);
        let sockets: Vec<&Socket> = all.iter().flatten().collect();
        size_buffers(&sockets, buffer)?;
        let features = enable(&sockets, wanted)?;
        Ok(Self { workers: all.into_iter().map(Arc::from).collect(), addresses, features })
    }

    /// Reads dropped by the kernel before the relay saw them. It wraps.
    pub(crate) fn kernel_drops(&self) -> u32 {
        #[cfg(target_os = "linux")]
        return self
            .workers
            .iter()
            .flat_map(|sockets| sockets.iter())
            .map(options::drops)
            .fold(0, u32::wrapping_add);
        #[cfg(not(target_os = "linux"))]
        0
    }
}

fn bind(address: SocketAddr, only_v6: bool, shared: bool) -> io::Result<Socket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    if shared {
        socket.set_reuse_port(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(Socket { udp: socket.into(), ipv6: address.is_ipv6() })
}

/// Opens the other workers' sockets. The first ones were bound without `SO_REUSEPORT`, so that a
/// port which another relay holds is an error, and is not silently shared with it.
fn share(
    first: &[Socket],
    workers: u32,
    steer: fn(&Socket, u32) -> io::Result<()>,
) -> io::Result<Vec<Vec<Socket>>> {
    let twin = |socket: &Socket| {
        let options = SockRef::from(&socket.udp);
        options.set_reuse_port(true)?;
        bind(socket.udp.local_addr()?, socket.ipv6 && options.only_v6()?, true)
    };
    let others =
        (1..workers).map(|_| first.iter().map(twin).collect()).collect::<io::Result<_>>()?;
    if workers > 1 {
        first.iter().try_for_each(|socket| steer(socket, workers))?;
    }
    Ok(others)
}

fn size_buffers(sockets: &[&Socket], bytes: usize) -> io::Result<()> {
    // Linux reports twice what it granted, the other half being its own overhead.
    let reported = if cfg!(target_os = "linux") { 2 * bytes } else { bytes };
    let (mut short_receive, mut short_send) = (false, false);
    for socket in sockets {
        let options = SockRef::from(&socket.udp);
        short_receive |=
            options.set_recv_buffer_size(bytes).is_err() || options.recv_buffer_size()? < reported;
        short_send |=
            options.set_send_buffer_size(bytes).is_err() || options.send_buffer_size()? < reported;
    }
    for (short, sysctl) in [(short_receive, "net.core.rmem_max"), (short_send, "net.core.wmem_max")]
    {
        if short {
            warn!(
                "the kernel caps socket buffers, so bursts may be lost; run `sysctl -w {sysctl}={bytes}`"
            );
        }
    }
    Ok(())
}

#[cfg(target_os = "linux")]
use options::steer;

#[cfg(not(target_os = "linux"))]
fn steer(_: &Socket, _: u32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
fn enable(sockets: &[&Socket], wanted: Features) -> io::Result<Features> {
    let is_wildcard = |socket: &&&Socket| {
        socket.udp.local_addr().is_ok_and(|address| address.ip().is_unspecified())
    };
    let mut wildcards = sockets.iter().filter(is_wildcard);
    #[cfg(target_os = "linux")]
    if let Err(error) = sockets.iter().try_for_each(|socket| options::forbid_fragments(socket)) {
        warn!(%error, "cannot forbid fragmentation, so peers may overrate the path MTU");
    }
    #[cfg(target_os = "linux")]
    if wanted.batching && sockets.iter().all(|socket| linux::can_batch(socket)) {
        wildcards.try_for_each(|socket| options::report_local_address(socket))?;
        return Ok(Features {
            batching: true,
            gro: wanted.gro && sockets.iter().all(|socket| options::enable_gro(socket).is_ok()),
            gso: wanted.gso && sockets.iter().all(|socket| options::has_gso(socket)),
        });
    }
    if wildcards.next().is_some() {
        warn!(
            "without batching, a wildcard answers from the machine's default address; if it has several, give each to --listen"
        );
    }
    Ok(Features::default())
}
