//! The socket layer, on loopback.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::*;

const FAST: Features = Features { batching: true, gro: true, gso: true };
const TIMEOUT: Duration = Duration::from_secs(30);

fn open(listen: &str, features: Features) -> (Listeners, Io) {
    let listeners = Listeners::open(&[listen.parse().unwrap()], 1, 1 << 20, features).unwrap();
    let io = Io::new(listeners.workers[0].clone(), Default::default(), listeners.features);
    (listeners, io)
}

fn peer(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 2000];
    let (len, from) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..len].to_vec(), from)
}

/// Relays until `count` datagrams have been judged, sending each where `route` says.
fn relay(io: &mut Io, count: usize, mut route: impl FnMut(&Path, &[u8]) -> Option<Path>) {
    let (mut judged, began) = (0, Instant::now());
    while judged < count {
        io.receive(0).for_each(drop);
        io.relay(|from, datagram, place| {
            judged += 1;
            if let Some(to) = route(from, datagram) {
                place.send(&to, datagram.len());
            }
        });
        assert!(began.elapsed() < TIMEOUT);
    }
    assert_eq!(judged, count);
}

fn path_to(socket: &UdpSocket) -> Path {
    Path::new(socket.local_addr().unwrap(), 0)
}

#[test]
fn every_mix_of_features_delivers_the_same_packets() {
    for (batching, gro, gso) in [
        (true, true, true),
        (true, true, false),
        (true, false, true),
        (true, false, false),
        (false, true, true),
    ] {
        let (listeners, mut io) = open("127.0.0.1:0", Features { batching, gro, gso });
        let (sender, receivers) = (peer("127.0.0.1:0"), [peer("127.0.0.1:0"), peer("127.0.0.1:0")]);
        let packets: Vec<_> =
            (0..40).map(|n| vec![n; if n % 13 == 12 { 300 } else { 1200 }]).collect();
        for packet in packets.iter().map(Vec::as_slice).chain([&[][..]]) {
            sender.send_to(packet, listeners.addresses[0]).unwrap();
        }
        relay(&mut io, 41, |_, datagram| {
            Some(path_to(&receivers[usize::from(datagram.first()? % 2)]))
        });
        for (n, packet) in packets.iter().enumerate() {
            assert_eq!(&receive(&receivers[n % 2]).0, packet);
        }
        assert_eq!(
            io.syscalls.counts.sent_coalesced > 0,
            batching && gso && cfg!(target_os = "linux")
        );
    }
}

#[test]
fn a_send_that_fails_or_draws_an_icmp_error_costs_no_other_packet() {
    for features in [FAST, Features::default()] {
        let (listeners, mut io) = open("127.0.0.1:0", features);
        let (sender, gone) = (peer("127.0.0.1:0"), peer("127.0.0.1:0"));
        // Connected elsewhere, it keeps its port and refuses the relay's packets.
        gone.connect(sender.local_addr().unwrap()).unwrap();
        let routes = [Path { port: 0, ..path_to(&sender) }, path_to(&gone), path_to(&sender)];
        for round in 1..=3 {
            (0..6).for_each(|n| _ = sender.send_to(&[n], listeners.addresses[0]).unwrap());
            relay(&mut io, 6, |_, datagram| Some(routes[usize::from(datagram[0] % 3)]));
            assert_eq!([receive(&sender).0, receive(&sender).0], [[2], [5]]);
            assert_eq!(io.syscalls.counts.send_failed, 2 * round);
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_sockets_forbid_fragmentation_and_ignore_icmp() {
    use rustix::net::sockopt::{Ipv4PathMtuDiscovery, ip_mtu_discover};
    let (listeners, _) = open("127.0.0.1:0", FAST);
    assert_eq!(ip_mtu_discover(&listeners.workers[0][0].udp).unwrap(), Ipv4PathMtuDiscovery::PROBE);
}

#[test]
fn a_port_that_another_relay_holds_is_an_error() {
    let first = Listeners::open(&["127.0.0.1:0".parse().unwrap()], 2, 4096, FAST).unwrap();
    let error = Listeners::open(&first.addresses, 2, 4096, FAST).err().unwrap();
    assert!(error.to_string().contains(&first.addresses[0].to_string()));
}

#[test]
fn without_steering_one_worker_gets_everything() {
    let refuse = |_: &Socket, _| Err(io::ErrorKind::Unsupported.into());
    let listeners =
        Listeners::open_with(&["127.0.0.1:0".parse().unwrap()], 4, 1 << 20, FAST, refuse).unwrap();
    assert_eq!(listeners.workers.len(), 1);
    (0..32)
        .for_each(|_| _ = peer("127.0.0.1:0").send_to(&[0; 20], listeners.addresses[0]).unwrap());
    relay(
        &mut Io::new(listeners.workers[0].clone(), Default::default(), listeners.features),
        32,
        |_, _| None,
    );
}

#[cfg(target_os = "linux")]
mod on_linux {
    use super::*;
    use crate::net::linux::options;

    #[test]
    fn each_segment_of_a_coalesced_read_is_judged_alone() {
        for gro in [true, false] {
            let (listeners, mut io) = open("127.0.0.1:0", Features { gro, ..FAST });
            let sender = Socket { udp: peer("127.0.0.1:0"), ipv6: false };
            options::set(&sender, libc::SOL_UDP, libc::UDP_SEGMENT, 100).unwrap();
            let burst: Vec<u8> = (0..950).map(|n| (n / 100) as u8).collect();
            sender.udp.send_to(&burst, listeners.addresses[0]).unwrap();
            relay(&mut io, 10, |from, datagram| (datagram[0] != 4).then_some(*from));
            for segment in burst.chunks(100).filter(|segment| segment[0] != 4) {
                assert_eq!(receive(&sender.udp).0, segment);
            }
            assert_eq!(io.syscalls.counts.received_coalesced, if gro { 10 } else { 0 });
        }
    }

    #[test]
    fn more_segments_than_the_outbox_holds_all_go_out() {
        let (listeners, mut io) = open("127.0.0.1:0", Features { gso: false, ..FAST });
        let (sender, sinks) = (
            Socket { udp: peer("127.0.0.1:0"), ipv6: false },
            [(); 12].map(|()| peer("127.0.0.1:0")),
        );
        options::set(&sender, libc::SOL_UDP, libc::UDP_SEGMENT, 1).unwrap();
        (0..12).for_each(|n| _ = sender.udp.send_to(&[n; 60], listeners.addresses[0]).unwrap());
        relay(&mut io, 720, |_, datagram| Some(path_to(&sinks[usize::from(datagram[0])])));
        for (n, sink) in sinks.iter().enumerate() {
            (0..60).for_each(|_| assert_eq!(receive(sink).0, [n as u8]));
        }
    }

    #[test]
    fn a_failed_gso_send_goes_out_unsegmented_and_is_counted() {
        let (listeners, mut io) = open("127.0.0.1:0", FAST);
        // The kernel refuses to segment without checksums, as it does for some devices.
        options::set(&listeners.workers[0][0], libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        let sender = peer("127.0.0.1:0");
        (0..8).for_each(|n| _ = sender.send_to(&[n; 500], listeners.addresses[0]).unwrap());
        relay(&mut io, 8, |from, _| Some(*from));
        (0..8).for_each(|n| assert_eq!(receive(&sender).0, [n; 500]));
        let IoCounts { gso_fallbacks, sent_coalesced, send_failed, .. } = io.syscalls.counts;
        assert!(gso_fallbacks > 0 && sent_coalesced == 0 && send_failed == 0);
    }

    #[test]
    fn a_wildcard_answers_from_the_address_that_was_used() {
        for listen in ["0.0.0.0:0", "[::]:0"] {
            let (listeners, mut io) = open(listen, FAST);
            let sender = peer("127.0.0.1:0");
            for last in [2, 3] {
                let used = SocketAddr::from(([127, 0, 0, last], listeners.addresses[0].port()));
                (0..3).for_each(|_| _ = sender.send_to(b"same", used).unwrap());
                relay(&mut io, 3, |from, _| {
                    (from.peer(false) == sender.local_addr().unwrap()).then_some(*from)
                });
                (0..3).for_each(|_| assert_eq!(receive(&sender).1, used));
            }
        }
    }

    #[test]
    fn the_kernel_steers_by_session_id_whoever_sends() {
        let listeners = Listeners::open(
            &["127.0.0.1:0".parse().unwrap(), "127.0.0.2:0".parse().unwrap()],
            3,
            1 << 20,
            FAST,
        )
        .unwrap();
        for n in 0..30_u32 {
            let datagram = [&[0xff; 16][..], &(n * 256 + n / 2).to_be_bytes()].concat();
            peer("127.0.0.1:0").send_to(&datagram, listeners.addresses[n as usize % 2]).unwrap();
            let socket = &listeners.workers[(n * 256 + n / 2) as usize % 3][n as usize % 2].udp;
            socket.set_nonblocking(false).unwrap();
            socket.set_read_timeout(Some(TIMEOUT)).unwrap();
            assert_eq!(receive(socket).0, datagram);
        }
    }

    #[test]
    fn an_overflowing_buffer_is_counted() {
        let listeners = Listeners::open(&["127.0.0.1:0".parse().unwrap()], 1, 4096, FAST).unwrap();
        let sender = peer("127.0.0.1:0");
        assert_eq!(listeners.kernel_drops(), 0);
        (0..100).for_each(|_| _ = sender.send_to(&[0; 1200], listeners.addresses[0]).unwrap());
        assert!((50..100).contains(&listeners.kernel_drops()));
    }
}
