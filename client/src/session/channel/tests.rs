use super::handshake::{EPOCH_LIFE, builder};
use super::*;
use crate::session::MAX_DATAGRAM;

struct End {
    channel: Channel,
    sent: Vec<Vec<u8>>,
    inboxes: [Inbox; 3],
    heard: Vec<Received>,
}

impl End {
    fn new(now: Instant, session: u8, role: Role, key: u8, expected: u8) -> Self {
        let key_of = |n| NoiseSecret::from_bytes([n; 32]);
        let channel = Channel::new(
            now,
            SessionId::from_bytes([session; 16]),
            role,
            key_of(key),
            key_of(expected).public_key(),
        );
        Self { channel, sent: Vec::new(), inboxes: Default::default(), heard: Vec::new() }
    }

    fn receive(&mut self, now: Instant, body: &[u8]) {
        self.heard.push(self.channel.receive(now, body, &mut self.sent, &mut self.inboxes));
    }

    fn bodies_for(&mut self, now: Instant, datagram: &[u8]) -> Vec<Vec<u8>> {
        let mut bodies = Vec::new();
        self.channel.send(now, TrafficClass::Datagram, [&[], datagram], &mut bodies);
        bodies
    }
}

/// Passes bodies both ways until there are none. `inject` may put others in front of each.
fn exchange(
    now: Instant,
    client: &mut End,
    host: &mut End,
    inject: impl Fn(&[u8]) -> Vec<Vec<u8>>,
) {
    client.channel.run_timers(now, &mut client.sent);
    while !client.sent.is_empty() || !host.sent.is_empty() {
        for body in std::mem::take(&mut client.sent) {
            inject(&body).iter().chain([&body]).for_each(|body| host.receive(now, body));
        }
        for body in std::mem::take(&mut host.sent) {
            inject(&body).iter().chain([&body]).for_each(|body| client.receive(now, body));
        }
    }
}

fn ends(now: Instant) -> (End, End) {
    (End::new(now, 0, Role::Client, 8, 16), End::new(now, 0, Role::Host, 16, 8))
}

fn open_pair(now: Instant) -> (End, End) {
    let (mut client, mut host) = ends(now);
    exchange(now, &mut client, &mut host, |_| vec![]);
    assert_eq!((client.channel.handshakes(), host.channel.handshakes()), (1, 1));
    (client, host)
}

#[test]
fn a_datagram_that_fits_grows_by_25_bytes() {
    let now = Instant::now();
    let (mut client, _) = open_pair(now);
    for len in [0, MAX_UNSPLIT] {
        let lens: Vec<_> = client.bodies_for(now, &vec![0; len]).iter().map(Vec::len).collect();
        assert_eq!(lens, [len + 25]);
    }
}

#[test]
fn datagrams_of_every_size_arrive_whole_in_any_order_within_the_mtu() {
    let (now, mut rng) = (Instant::now(), fastrand::Rng::with_seed(3));
    let (mut client, mut host) = open_pair(now);
    for len in [0, 1, MAX_UNSPLIT, MAX_UNSPLIT + 1, 1472, 2266, 2267, 30_000, MAX_DATAGRAM] {
        let datagram: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
        let mut bodies = client.bodies_for(now, &datagram);
        rng.shuffle(&mut bodies);
        for body in &bodies {
            assert!(BODY_OFFSET + body.len() <= mtu::BASE);
            host.receive(now, body);
        }
        assert_eq!(host.inboxes[0].pop().unwrap(), datagram);
        assert_eq!(host.inboxes[0].pop(), None);
    }
}

#[test]
fn a_replayed_altered_or_reflected_body_is_dropped() {
    let now = Instant::now();
    let (mut client, mut host) = open_pair(now);
    let body = client.bodies_for(now, b"once").remove(0);
    for index in 0..body.len() {
        let mut altered = body.clone();
        altered[index] ^= 0x40;
        host.receive(now, &altered);
        host.receive(now, &body[..index]);
    }
    client.receive(now, &body);
    assert_eq!((host.inboxes[0].received, client.inboxes[0].received), (0, 0));
    host.receive(now, &body);
    host.receive(now, &body);
    assert_eq!(host.inboxes[0].received, 1);
}

#[test]
fn the_client_refuses_a_host_with_another_key_and_does_not_reveal_its_own() {
    let now = Instant::now();
    let (mut client, mut host) = (ends(now).0, End::new(now, 0, Role::Host, 32, 8));
    exchange(now, &mut client, &mut host, |_| vec![]);
    assert_eq!(client.heard, [Received::WrongKey]);
    assert_eq!(host.heard.len(), 1);
}

#[test]
fn the_host_refuses_a_client_with_another_key() {
    let now = Instant::now();
    let (mut client, mut host) = (End::new(now, 0, Role::Client, 32, 16), ends(now).1);
    exchange(now, &mut client, &mut host, |_| vec![]);
    assert_eq!(host.heard.last(), Some(&Received::WrongKey));
    assert_eq!(host.channel.handshakes(), 0);
}

#[test]
fn a_handshake_does_not_carry_over_to_another_session() {
    let now = Instant::now();
    let (mut client, mut host) = (ends(now).0, End::new(now, 1, Role::Host, 16, 8));
    exchange(now, &mut client, &mut host, |_| vec![]);
    assert_eq!((client.channel.handshakes(), host.channel.handshakes()), (0, 0));
}

#[test]
fn spoiled_copies_do_not_wedge_the_handshake() {
    let now = Instant::now();
    let (mut client, mut host) = ends(now);
    let spoil = |body: &[u8], index: usize| {
        let mut copy = body.to_vec();
        copy[index] ^= 1;
        copy
    };
    exchange(now, &mut client, &mut host, |body| {
        vec![spoil(body, 9), spoil(body, body.len() - 1), body[..7].to_vec()]
    });
    assert_eq!((client.channel.handshakes(), host.channel.handshakes()), (1, 1));
}

#[test]
fn a_handshake_that_forgeries_crowd_out_is_begun_again() {
    let mut now = Instant::now();
    let (mut client, mut host) = ends(now);
    let forgeries = || (1..=4).map(|n| [&[1, 0, 0, 0, 0][..], &[n; 32]].concat()).collect();
    exchange(now, &mut client, &mut host, |body| if body[0] == 3 { forgeries() } else { vec![] });
    assert_eq!(host.channel.handshakes(), 0);
    for _ in 0..8 {
        now += Duration::from_secs(1);
        exchange(now, &mut client, &mut host, |_| vec![]);
    }
    assert_eq!((client.channel.handshakes(), host.channel.handshakes()), (1, 1));
}

#[test]
fn a_later_handshake_in_the_open_is_ignored() {
    let now = Instant::now();
    let (_, mut host) = open_pair(now);
    host.receive(now, &[&[1, 0, 0, 0, 1][..], &[9; 32]].concat());
    assert!(host.sent.is_empty());
}

#[test]
fn old_keys_overlap_the_new_and_are_then_gone() {
    let now = Instant::now();
    let (mut client, mut host) = open_pair(now);
    let (early, late) =
        (client.bodies_for(now, b"early").remove(0), client.bodies_for(now, b"late").remove(0));
    let now = now + EPOCH_LIFE;
    exchange(now, &mut client, &mut host, |_| vec![]);
    assert_eq!((client.channel.handshakes(), host.channel.handshakes()), (2, 2));
    assert_eq!((early[0], client.bodies_for(now, b"")[0][0]), (0x80, 0x81));

    host.receive(now, &early);
    let now = now + Duration::from_secs(30);
    host.channel.run_timers(now, &mut host.sent);
    host.receive(now, &late);
    assert_eq!(
        (host.inboxes[0].pop().unwrap().as_ref(), host.inboxes[0].pop()),
        (&b"early"[..], None)
    );
}

#[test]
#[ignore = "needs WAVRY_VECTORS, a folder of public test vectors"]
fn noise_xx_matches_the_public_vector() {
    let folder =
        std::path::PathBuf::from(std::env::var_os("WAVRY_VECTORS").expect("WAVRY_VECTORS is set"));
    let file: serde_json::Value =
        serde_json::from_slice(&std::fs::read(folder.join("noise-xx.json")).unwrap()).unwrap();
    let vector = &file["vectors"][0];
    let bytes = |value: &serde_json::Value| hex::decode(value.as_str().unwrap()).unwrap();
    let mut states = ["init", "resp"].map(|side| {
        let [key, prologue, ephemeral] = ["static", "prologue", "ephemeral"]
            .map(|field| bytes(&vector[format!("{side}_{field}")]));
        let key = NoiseSecret::from_bytes(key.try_into().unwrap());
        let builder =
            builder(&key, &prologue).unwrap().fixed_ephemeral_key_for_testing_only(&ephemeral);
        if side == "init" { builder.build_initiator() } else { builder.build_responder() }.unwrap()
    });
    let messages = vector["messages"].as_array().unwrap();
    let mut buffer = [0; 256];
    for (n, message) in messages.iter().enumerate().take(3) {
        let len = states[n % 2].write_message(&bytes(&message["payload"]), &mut buffer).unwrap();
        assert_eq!(buffer[..len], bytes(&message["ciphertext"]));
        states[1 - n % 2].read_message(&buffer[..len], &mut [0; 256]).unwrap();
    }
    assert_eq!(states[0].get_handshake_hash(), bytes(&vector["handshake_hash"]));
    let states = states.map(|state| state.into_stateless_transport_mode().unwrap());
    for (n, message) in messages.iter().enumerate().skip(3) {
        let len = states[n % 2]
            .write_message((n as u64 - 3) / 2, &bytes(&message["payload"]), &mut buffer)
            .unwrap();
        assert_eq!(buffer[..len], bytes(&message["ciphertext"]));
    }
}

#[test]
fn padded_bodies_come_in_five_sizes_or_one_and_arrive_as_they_were() {
    let now = Instant::now();
    let (mut client, mut host) = open_pair(now);
    for (padding, expected) in
        [(Padding::Classes, &[128, 256, 512, 1024, 1164][..]), (Padding::Full, &[1164])]
    {
        client.channel.padding = padding;
        let mut sizes = std::collections::BTreeSet::new();
        // Endings that look like padding must survive it.
        for datagram in (0..2400).map(|len| vec![[0, 0x80][len % 2]; len]) {
            for body in client.bodies_for(now, &datagram) {
                sizes.insert(body.len());
                host.receive(now, &body);
            }
            assert_eq!(host.inboxes[0].pop().unwrap(), datagram);
        }
        assert_eq!(Vec::from_iter(sizes), expected);
    }
}

#[test]
fn traffic_classes_are_kept_apart_and_each_to_its_limit() {
    let now = Instant::now();
    let (mut client, mut host) = open_pair(now);
    for class in TrafficClass::ALL {
        for len in [3, class.limit(), class.limit() + 1] {
            let mut bodies = Vec::new();
            client.channel.send(now, class, [&[1], &vec![2; len - 1]], &mut bodies);
            bodies.iter().for_each(|body| host.receive(now, body));
            let arrived = host.inboxes.each_mut().map(|inbox| inbox.pop().map(|it| it.len()));
            assert_eq!(
                arrived,
                TrafficClass::ALL.map(|it| (it == class && len <= class.limit()).then_some(len))
            );
        }
    }
}

#[test]
fn a_lost_probe_is_not_counted_as_loss_and_a_replayed_one_is_dropped() {
    let now = Instant::now();
    let (mut client, mut host) = open_pair(now);
    let mut probes = Vec::new();
    (0..3).for_each(|nonce| client.channel.control(now, &Control::Probe(nonce), 1400, &mut probes));
    assert_eq!(probes[2].len(), 1400);
    host.heard.clear();
    for body in [&probes[2], &probes[2], &client.bodies_for(now, b"data")[0]] {
        host.receive(now, body);
    }
    assert_eq!(
        host.heard,
        [Received::Control(Control::Probe(2)), Received::Nothing, Received::Data]
    );
    assert_eq!(host.channel.arrivals().1, 0);
}
