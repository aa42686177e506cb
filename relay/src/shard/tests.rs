//! A real worker on real sockets, turned by hand.

use std::net::UdpSocket;
use std::time::Duration;

use wavry_protocol::packet::Kind;

use super::*;
use crate::engine::tests::{Harness, Pair};
use crate::net::Listeners;

#[test]
fn forwarding_allocates_nothing_and_does_not_take_the_shards_lock() {
    for fast in [true, false] {
        let [client, host] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        host.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let mut relay = Harness::new();
        let mut pair = Pair::new(&relay, 1);
        (pair.client.address, pair.host.address) =
            (client.local_addr().unwrap(), host.local_addr().unwrap());
        let mut pair = pair.bind(&mut relay);

        let features = Features { batching: fast, gro: fast, gso: fast };
        let listeners =
            Listeners::open(&["127.0.0.1:0".parse().unwrap()], 1, 1 << 20, features).unwrap();
        let metrics = Arc::new(Metrics::new(1).unwrap());
        let context = ShardContext {
            clock: Clock::start(),
            features: listeners.features,
            metrics,
            connections: Arc::default(),
            failure: Arc::default(),
        };
        let (inbox, sockets, (_sender, commands)) =
            (Arc::<Inbox>::default(), &listeners.workers[0], worker::channel().unwrap());
        let arrivals = Arc::new(Arrivals::new().unwrap());
        let mut worker = Worker::new(
            0,
            (sockets.clone(), arrivals.clone()),
            relay.forwarder,
            inbox.clone(),
            &context,
        );
        let mut sources = worker::sources(sockets, &arrivals, &commands);

        // A worker that wanted this lock would never return.
        let _held = inbox.lock();
        for _ in 0..50 {
            let packets: Vec<_> =
                (0..20).map(|_| pair.client.packet(Kind::Forward, &[7; 1164])).collect();
            for packet in packets.iter().chain([&packets[0], &vec![0; 100]]) {
                client.send_to(packet, listeners.addresses[0]).unwrap();
            }
            let allocations =
                allocation_counter::measure(|| assert!(worker.turn(&mut sources, &commands)));
            assert_eq!(allocations.count_total, 0);
            for packet in packets {
                let mut buffer = [0; 1200];
                host.recv(&mut buffer).unwrap();
                assert_eq!(buffer[..], packet);
            }
        }
    }
}
