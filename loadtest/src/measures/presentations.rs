//! How many leases one core checks in a second, while it forwards a stream.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use wavry_protocol::Role;
use wavry_protocol::packet::{Content, Packet};

use crate::bench::Setup;
use crate::figures::Figures;
use crate::load::{Counts, Generator, Handshake, Peers, Shape, Step, Workload};
use crate::network::Link;
use crate::relays::{Binding, Kind, Wavry};

const STREAM: Shape = Shape { sessions: 1, ..Workload::Video.shape() };
/// 100 Mbit/s.
const STREAM_RATE: f64 = 1e8 / 8.0 / STREAM.datagram_bytes as f64;
/// A quarter of what the relay queues.
const AT_ONCE: usize = 256;
/// Sessions for each second that a round is to last, if the relay meets its target.
const SESSIONS_A_SECOND: f64 = 2000.0;

pub(crate) fn run(setup: &Setup) -> Result<()> {
    let (machine, mut figures) = (setup.prepare()?, Figures::default());
    let relay = setup.programs.find(Kind::Wavry, machine.relay_core)?;
    let sessions = (setup.seconds.as_secs_f64() * SESSIONS_A_SECOND) as usize;
    for round in 1..=setup.rounds {
        let (many, pair) =
            (Peers::open(sessions, Link::Loopback)?, Peers::open(1, Link::Loopback)?);
        let mut wavry = Wavry::spawn(&relay, &many, Some(machine.relay_core), &[])?;
        wavry.bind(&pair)?;
        let (clients, hosts): (Vec<_>, Vec<_>) =
            (0..sessions).map(|_| wavry.issuer.pair().into()).unzip();
        let mut peers =
            [clients, hosts].map(|all| all.into_iter().map(PausedBinding::new).collect());
        // The peers' own share of the work comes before and after, or it would set the pace.
        exchange(&mut wavry, &many, &mut peers)?;

        let (path, done) = (wavry.path(), AtomicBool::new(false));
        let (took, cpu, stream) = thread::scope(|scope| {
            let stream = scope.spawn(|| {
                let (mut load, mut counts) =
                    (Generator::new(&pair, &path, STREAM, false), Counts::default());
                while counts.sent == 0 || !done.load(Ordering::Relaxed) {
                    counts +=
                        load.pace(STREAM_RATE, Duration::from_millis(100), &mut Vec::new())?;
                }
                anyhow::Ok(counts)
            });
            let mut present = || {
                let (before, start) = (wavry.child.cpu_time()?, Instant::now());
                exchange(&mut wavry, &many, &mut peers)?;
                anyhow::Ok((start.elapsed(), wavry.child.cpu_time()?.saturating_sub(before)))
            };
            let presented = present();
            done.store(true, Ordering::Relaxed);
            let stream = stream.join().map_err(|_| anyhow!("the stream's thread panicked"))??;
            presented.map(|(took, cpu)| (took, cpu, stream))
        })?;
        for PausedBinding { mut binding, ack } in peers.into_iter().flatten() {
            ensure!(binding.answer(&ack)? == Step::Done, "a LEASE_ACK does not decrypt");
        }
        let count = 2.0 * sessions as f64;
        figures.add("Presentations a second", count / took.as_secs_f64());
        figures.add("Presentations for each CPU-second", count / cpu.as_secs_f64());
        figures.add("The stream's packets", stream.sent as f64);
        figures.add("Those lost", (stream.sent - stream.delivered) as f64);
        eprintln!("round {round}/{}", setup.rounds);
    }
    figures.print(&machine, setup.json)
}

/// Takes every peer one step on.
fn exchange(wavry: &mut Wavry, many: &Peers, peers: &mut [Vec<PausedBinding>; 2]) -> Result<()> {
    for (role, peers) in Role::BOTH.into_iter().zip(peers) {
        for (n, some) in peers.chunks_mut(AT_ONCE).enumerate() {
            many.run_handshakes(wavry.entry, role, n * AT_ONCE, some, || wavry.child.check())?;
        }
    }
    Ok(())
}

/// A binding that stops at its cookie, and then keeps its LEASE_ACK unread.
struct PausedBinding {
    binding: Binding,
    ack: Vec<u8>,
}

impl PausedBinding {
    fn new(binding: Binding) -> Self {
        Self { binding, ack: Vec::new() }
    }
}

impl Handshake for PausedBinding {
    fn request(&self) -> &[u8] {
        self.binding.request()
    }

    fn answer(&mut self, datagram: &[u8]) -> Result<Step> {
        if let Ok(Packet { content: Content::Ack, .. }) = Packet::parse(datagram) {
            self.ack = datagram.to_vec();
            return Ok(Step::Done);
        }
        Ok(if self.binding.answer(datagram)? == Step::Next { Step::Done } else { Step::Ignored })
    }
}
