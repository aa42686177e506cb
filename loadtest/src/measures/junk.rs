//! What a packet that is dropped in silence costs, beside one that is forwarded.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use wavry_protocol::{Role, SessionId};

use crate::bench::{self, Setup};
use crate::figures::Figures;
use crate::load::{Generator, Peers, Shape, Workload};
use crate::network::Link;
use crate::relays::{Bound, Kind, Wavry};
use crate::sys::{BATCH, Outbox, Part};

const SHAPE: Shape = Workload::Scattered.shape();

/// The relay's name for why it drops the packet, and how to make one from a bound client.
type Junk = (&'static str, fn(&Bound, &mut [u8]));

const KINDS: [Junk; 4] = [
    ("malformed", |_, datagram| datagram.fill(0xa5)),
    ("unknown_session", |client, datagram| {
        let mut unbound = client.clone();
        unbound.session = SessionId::random();
        unbound.seal(1, datagram);
    }),
    ("bad_tag", |client, datagram| {
        client.seal(u64::MAX, datagram);
        datagram[wavry_protocol::packet::BODY_OFFSET - 1] ^= 1;
    }),
    ("replay", |client, datagram| client.seal(1, datagram)),
];

pub(crate) fn run(setup: &Setup) -> Result<()> {
    let (machine, mut figures) = (setup.prepare()?, Figures::default());
    let relay = setup.programs.find(Kind::Wavry, machine.relay_core)?;
    for round in 1..=setup.rounds {
        let peers = Peers::open(SHAPE.sessions, Link::Loopback)?;
        // A packet for an unknown session is answered with a cookie, until that allowance is spent.
        let flags = [("--cookies-per-sec", "1")];
        let mut wavry = Wavry::spawn(&relay, &peers, Some(machine.relay_core), &flags)?;
        wavry.bind(&peers)?;
        let path = wavry.path();
        let mut load = Generator::new(&peers, &path, SHAPE, !machine.shares_a_core());
        load.queue(SHAPE.sessions, || Ok(()))?;
        let junk = KINDS.map(|(_, make)| {
            let mut datagrams = vec![[0; SHAPE.datagram_bytes]; SHAPE.sessions];
            wavry.bound[0].iter().zip(&mut datagrams).for_each(|(client, it)| make(client, it));
            datagrams
        });
        let (turns, turn) = bench::turns(setup.seconds);
        let mut sent = [0; KINDS.len()];
        for (queued, how) in [(false, "as they come"), (true, "queued")] {
            let mut totals = [(Duration::ZERO, 0); 1 + KINDS.len()];
            for _ in 0..turns {
                let loads = [None].into_iter().chain(junk.iter().map(|it| Some(&it[..])));
                for (junk, (cpu, count)) in loads.zip(&mut totals) {
                    let (before, start) = (wavry.child.cpu_time()?, Instant::now());
                    while start.elapsed() < turn {
                        send_junk(&mut wavry, &peers, &mut load, junk, queued)?;
                        *count += SHAPE.sessions;
                    }
                    *cpu += wavry.child.cpu_time()?.saturating_sub(before);
                }
            }
            let [forwarded, dropped @ ..] =
                totals.map(|(cpu, count)| cpu.as_secs_f64() / count as f64);
            figures.add(format!("{how}: ns a forwarded packet"), forwarded * 1e9);
            for (n, ((reason, _), cost)) in KINDS.iter().zip(dropped).enumerate() {
                figures.add(format!("{how}: {reason} / forwarded"), cost / forwarded);
                sent[n] += totals[1 + n].1;
            }
        }
        for ((reason, _), sent) in KINDS.iter().zip(sent) {
            let counted = wavry.metric(&format!("packets_dropped_total{{reason=\"{reason}\"}}"))?;
            ensure!(counted >= 0.99 * sent as f64, "the relay saw {counted} of {sent} as {reason}");
        }
        eprintln!("round {round}/{}", setup.rounds);
    }
    figures.print(&machine, setup.json)
}

/// Sends one packet from each client. One good packet after junk shows when the relay is through.
fn send_junk(
    wavry: &mut Wavry,
    peers: &Peers,
    load: &mut Generator<'_>,
    junk: Option<&[[u8; SHAPE.datagram_bytes]]>,
    queued: bool,
) -> Result<()> {
    if queued {
        wavry.child.pause()?;
    }
    let mut outbox = Outbox::new();
    for (n, datagrams) in junk.unwrap_or_default().chunks(BATCH).enumerate() {
        let parts = (n * BATCH..).zip(datagrams).map(|(session, bytes)| {
            let from = Some(peers.ip(session, Role::Client));
            Part { to: wavry.entry, from, segment: bytes.len(), bytes, continues: false }
        });
        outbox.send(peers.socket(Role::Client), parts)?;
    }
    let count = if junk.is_some() { 1 } else { SHAPE.sessions };
    let counts = load.queue(count, || if queued { wavry.child.resume() } else { Ok(()) })?;
    ensure!(
        counts.delivered == counts.sent,
        "the relay lost packets; is net.core.rmem_max too low?"
    );
    Ok(())
}
