//! A network in user space, which delays, drops and holds IP packets between TUN devices.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::Ipv4Addr;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::site::Site;
use crate::sys;

const DEVICE: &str = "wire";
const MTU: usize = 1500;
/// Far more than a stream has on its way.
const QUEUE_LIMIT: usize = 1 << 16;
/// How soon an idle thread sees that it should end.
const IDLE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(super) enum Fault {
    /// Nothing passes between these two.
    Cut([Ipv4Addr; 2]),
    /// This share is lost, one way.
    Loss { from: Ipv4Addr, to: Ipv4Addr, share: f64 },
    /// Nothing passes to or from it.
    Dead(Ipv4Addr),
    /// The same, for a while. What it `holds` arrives afterwards, and is otherwise lost.
    Stall { at: Ipv4Addr, until: Instant, holds: bool },
}

impl Fault {
    /// When a packet sets out, unless it is lost.
    fn departure(
        self,
        now: Instant,
        ends: [Ipv4Addr; 2],
        rng: &mut fastrand::Rng,
    ) -> Option<Instant> {
        match self {
            Self::Cut(pair) if pair.iter().all(|ip| ends.contains(ip)) => None,
            Self::Loss { from, to, share } if ends == [from, to] && rng.f64() < share => None,
            Self::Dead(ip) if ends.contains(&ip) => None,
            Self::Stall { at, until, holds } if ends.contains(&at) && now < until => {
                holds.then_some(until)
            }
            _ => Some(now),
        }
    }
}

/// Dropping it ends its thread.
pub(super) struct Emulator {
    faults: Sender<Fault>,
    thread: JoinHandle<Result<()>>,
}

struct Port {
    ip: Ipv4Addr,
    device: File,
    delay: Duration,
}

impl Emulator {
    /// Each site comes with its link's delay, one way. A packet crosses two links.
    pub(super) fn join<'a>(
        sites: impl Iterator<Item = (&'a Site, Duration)>,
        seed: u64,
    ) -> Result<Self> {
        let attach = |(site, delay): (&Site, Duration)| {
            let device =
                site.within(|| sys::open_tun(DEVICE).context("cannot use /dev/net/tun"))?;
            site.run(&format!("ip address add {}/24 dev {DEVICE}", site.ip))?;
            site.run(&format!("ip link set {DEVICE} mtu {MTU} up"))?;
            site.run(&format!("ip route add default dev {DEVICE}"))?;
            Ok(Port { ip: site.ip, device, delay })
        };
        let (ports, (faults, orders)) =
            (sites.map(attach).collect::<Result<Vec<_>>>()?, mpsc::channel());
        Ok(Self { faults, thread: thread::spawn(move || carry(&ports, &orders, seed)) })
    }

    /// It replaces the last one.
    pub(super) fn inflict(&self, fault: Fault) -> Result<()> {
        self.faults.send(fault).context("the emulated network has stopped")
    }

    /// Fails if it did not carry all that it should have.
    pub(super) fn finish(self) -> Result<()> {
        drop(self.faults);
        self.thread.join().map_err(|_| anyhow!("the emulated network panicked"))?
    }
}

fn carry(ports: &[Port], orders: &Receiver<Fault>, seed: u64) -> Result<()> {
    let (mut rng, mut fault, mut buffer) = (fastrand::Rng::with_seed(seed), None, [0; MTU]);
    // By when each is due, and then in the order in which they came.
    let (mut queue, mut count) = (BTreeMap::<(Instant, u64), (&Port, Vec<u8>)>::new(), 0);
    let mut waits: Vec<_> =
        ports.iter().map(|port| PollFd::new(&port.device, PollFlags::IN)).collect();
    loop {
        let next =
            queue.keys().next().map(|(due, _)| due.saturating_duration_since(Instant::now()));
        match poll(&mut waits, Some(&next.unwrap_or(IDLE).try_into()?)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        match orders.try_recv() {
            Ok(order) => fault = Some(order),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return Ok(()),
        }
        for (from, _) in ports.iter().zip(&waits).filter(|(_, wait)| !wait.revents().is_empty()) {
            let packet = match (&from.device).read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                len => &buffer[..len?],
            };
            let Some(to) = ports.iter().find(|port| Some(port.ip) == destination(packet)) else {
                continue;
            };
            let now = Instant::now();
            let departure =
                fault.map_or(Some(now), |it: Fault| it.departure(now, [from.ip, to.ip], &mut rng));
            if let Some(departure) = departure {
                ensure!(queue.len() < QUEUE_LIMIT, "the emulated network fell behind");
                count += 1;
                queue.insert((departure + from.delay + to.delay, count), (to, packet.to_vec()));
            }
        }
        while let Some(entry) = queue.first_entry().filter(|it| it.key().0 <= Instant::now()) {
            let (to, packet) = entry.remove();
            (&to.device).write_all(&packet)?;
        }
    }
}

fn destination(packet: &[u8]) -> Option<Ipv4Addr> {
    let header: &[u8; 20] = packet.first_chunk()?;
    header.last_chunk::<4>().filter(|_| header[0] >> 4 == 4).map(|&octets| octets.into())
}
