//! How two workers share the sessions.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::bench::Setup;
use crate::figures::Figures;
use crate::load::{Counts, Generator, Peers, Workload};
use crate::network::Link;
use crate::relays::{Kind, Wavry};

pub(crate) fn run(setup: &Setup) -> Result<()> {
    let (machine, mut figures) = (setup.prepare_unpinned()?, Figures::default());
    let (relay, shape) =
        (setup.programs.find(Kind::Wavry, machine.relay_core)?, Workload::Scattered.shape());
    for round in 1..=setup.rounds {
        let peers = Peers::open(shape.sessions, Link::Loopback)?;
        let mut wavry = Wavry::spawn(&relay, &peers, None, &[("--workers", "2")])?;
        wavry.bind(&peers)?;
        let (path, mut counts, mut laps) = (wavry.path(), Counts::default(), 0.0);
        let mut load = Generator::new(&peers, &path, shape, false);
        while counts.elapsed < setup.seconds {
            for _ in 0..10 {
                counts += load.queue(shape.sessions / 10, || Ok(()))?;
            }
            laps += 1.0;
        }
        // A worker counts a batch after it has sent it.
        let asked = Instant::now();
        while wavry.metric("packets_forwarded_total")? < counts.delivered as f64
            && asked.elapsed().as_secs() < 20
        {
            thread::sleep(Duration::from_millis(1));
        }
        // The last byte of its id names the worker that holds a session's state.
        let mut misrouted = 0.0;
        for worker in 0..2 {
            let owned = wavry.bound[0].iter().filter(|it| it.session.as_bytes()[15] % 2 == worker);
            let forwarded =
                wavry.metric(&format!("worker_packets_total{{worker=\"{worker}\"}}"))?;
            figures
                .add(format!("Worker {worker}'s share, %"), 100.0 * forwarded / counts.sent as f64);
            misrouted += (owned.count() as f64 * laps - forwarded).abs();
        }
        figures.add("Packets sent", counts.sent as f64);
        figures.add("Packets that their session's own worker did not forward", misrouted);
        eprintln!("round {round}/{}", setup.rounds);
    }
    figures.print(&machine, setup.json)
}
