//! The bytes of `docs/design/protocol.md`, spelt out.

use std::time::Duration;

use wavry_protocol::binding::{BindingError, Opened, Presenter, Terms};
use wavry_protocol::packet::{self, Content, Header, Kind, Packet, RejectCode};
use wavry_protocol::{Kbps, NoiseSecret, Role, SessionId, TagKey};

const ID: &str = "a0a1a2a3a4a5a6a7a8a9aaabacadaeaf";

fn session() -> SessionId {
    ID.parse().unwrap()
}

fn key() -> TagKey {
    TagKey::from_bytes(std::array::from_fn(|i| i as u8))
}

fn bytes(spaced: &str) -> Vec<u8> {
    hex::decode(spaced.replace(' ', "")).unwrap()
}

#[test]
fn tagged_packets_match_the_worked_examples() {
    let forward =
        key().packet(&Header::from_peer(Kind::Forward, Role::Client, session()), 42, b"hello");
    assert_eq!(
        forward,
        bytes(&format!("57021000 {ID} 000000000000002a 08e24ae86be1b6f6 68656c6c6f"))
    );
    let close = key().packet(&Header::to_peer(Kind::Close, Role::Host, session()), 1, &[0, 5]);
    assert_eq!(close, bytes(&format!("57021303 {ID} 0000000000000001 7f9736683b625097 0005")));
    assert_eq!(
        Packet::parse(&forward).unwrap().content,
        Content::Tagged { seq: 42, body: b"hello" }
    );
}

#[test]
fn a_tag_covers_everything_but_a_forwards_body() {
    for kind in [Kind::Forward, Kind::Ping] {
        let packet = key().packet(&Header::from_peer(kind, Role::Host, session()), 7, &[1; 28]);
        assert!(key().verifies(&packet) && !TagKey::generate().verifies(&packet));
        for index in 0..packet.len() {
            let mut altered = packet.clone();
            altered[index] ^= 1;
            assert_eq!(key().verifies(&altered), kind == Kind::Forward && index >= 36, "{index}");
            assert!(!key().verifies(&packet[..index]));
        }
    }
}

#[test]
fn untagged_packets_have_their_fixed_layouts() {
    let cookie = "cc".repeat(16);
    assert_eq!(
        packet::hello(Role::Host, session())[..],
        bytes(&format!("57020501 {ID} {}", "00".repeat(44)))
    );
    let observed = "192.0.2.7:4660".parse().unwrap();
    let answer = packet::cookie(Role::Client, session(), [0xcc; 16], observed);
    assert_eq!(
        answer[..],
        bytes(&format!("57020602 {ID} {cookie} 00000000000000000000ffffc0000207 1234"))
    );
    assert_eq!(
        Packet::parse(&answer).unwrap().content,
        Content::Cookie { cookie: [0xcc; 16], observed }
    );
    let reject = packet::reject(Role::Host, session(), [0xcc; 16], RejectCode::NotYetValid);
    assert_eq!(reject[..], bytes(&format!("57020303 {ID} {cookie} 0007")));
}

#[test]
fn each_type_has_its_sender_and_its_least_length() {
    let parses = |kind: u8, flags: u8, len: usize| {
        let mut datagram = vec![0; len];
        datagram[..4].copy_from_slice(&[0x57, 2, kind, flags]);
        Packet::parse(&datagram).is_ok()
    };
    for (kind, flags, least) in [
        (5, 0, 64),
        (6, 2, 54),
        (1, 0, 140),
        (0x10, 0, 36),
        (0x11, 0, 64),
        (0x12, 2, 64),
        (0x13, 0, 38),
        (0x14, 2, 40),
    ] {
        assert!(parses(kind, flags, least) && parses(kind, flags | 1, 1500), "{kind}");
        assert!(!parses(kind, flags, least - 1) && !parses(kind, flags, 1501), "{kind}");
        assert!(!parses(kind, flags | 4, least) && !parses(kind, flags | 0x80, least), "{kind}");
        assert_eq!(parses(kind, flags ^ 2, least), kind == 0x13);
    }
    assert!(!parses(4, 0, 200) && !parses(0x15, 0, 200));
    for front in [[0x56, 2], [0x57, 1]] {
        assert!(
            Packet::parse(&[&front, &packet::hello(Role::Host, session())[2..]].concat()).is_err()
        );
    }
}

fn presenter(relay: &NoiseSecret) -> Presenter {
    Presenter {
        session: session(),
        role: Role::Host,
        session_key: NoiseSecret::generate(),
        relay_key: relay.public_key(),
    }
}

fn terms() -> Terms {
    Terms {
        expires_in: Duration::from_millis(0x0102_0304),
        soft: Kbps::DEFAULT_SOFT,
        hard: Kbps::DEFAULT_HARD,
        tag_key: key(),
    }
}

fn noise<'a>(key: &'a NoiseSecret, prologue: &'a [u8]) -> snow::Builder<'a> {
    let builder = snow::Builder::new("Noise_IK_25519_ChaChaPoly_BLAKE2s".parse().unwrap());
    builder.local_private_key(key.expose()).unwrap().prologue(prologue).unwrap()
}

const TERMS: &str = "01020304 0000c800 00019000 000102030405060708090a0b0c0d0e0f";

#[test]
fn a_presentation_is_read_by_plain_noise_and_its_answer_may_be_longer() {
    let relay = NoiseSecret::generate();
    let mut presentation = presenter(&relay).present([0xcc; 16], 9, "token").unwrap();
    let datagram = presentation.datagram().to_vec();
    assert_eq!(datagram[..36], bytes(&format!("57020101 {ID} {}", "cc".repeat(16))));

    let (mut responder, mut buffer) =
        (noise(&relay, &datagram[..36]).build_responder().unwrap(), [0; 200]);
    let len = responder.read_message(&datagram[36..], &mut buffer).unwrap();
    assert_eq!(&buffer[..len], b"\0\0\0\0\0\0\0\x09token");
    let len = responder.write_message(&bytes(&format!("{TERMS} ffff")), &mut buffer[20..]).unwrap();
    assert_eq!(presentation.finish(&buffer[..20 + len]), Ok(terms()));
}

#[test]
fn an_acknowledgement_is_read_by_plain_noise() {
    let (relay, peer) = (NoiseSecret::generate(), NoiseSecret::generate());
    let (prologue, relay_key) =
        (bytes(&format!("57020101 {ID} {}", "cc".repeat(16))), relay.public_key());
    let mut initiator = noise(&peer, &prologue)
        .remote_public_key(relay_key.as_bytes())
        .unwrap()
        .build_initiator()
        .unwrap();
    let mut buffer = [0; 200];
    let len = initiator.write_message(b"\0\0\0\0\0\0\0\x09token", &mut buffer).unwrap();

    let opened = Opened::new(&relay, &[&prologue, &buffer[..len]].concat()).unwrap();
    assert_eq!(
        (opened.attempt, opened.lease.as_str(), opened.peer_key),
        (9, "token", peer.public_key())
    );
    let ack = opened.accept(&terms()).unwrap();
    assert_eq!(ack[..20], bytes(&format!("57020203 {ID}")));
    let len = initiator.read_message(&ack[20..], &mut buffer).unwrap();
    assert_eq!(buffer[..len], bytes(TERMS));
}

#[test]
fn an_altered_handshake_does_not_read_and_does_not_spoil_the_real_one() {
    let relay = NoiseSecret::generate();
    let mut presentation = presenter(&relay).present([0xcc; 16], 1, "token").unwrap();
    let altered = |datagram: &[u8], index: usize| {
        let mut copy = datagram.to_vec();
        copy[index] ^= 1;
        copy
    };
    for index in (3..presentation.datagram().len()).step_by(5) {
        assert!(Opened::new(&relay, &altered(presentation.datagram(), index)).is_err(), "{index}");
    }
    let ack = Opened::new(&relay, presentation.datagram()).unwrap().accept(&terms()).unwrap();
    for index in (20..ack.len()).step_by(5) {
        assert!(presentation.finish(&altered(&ack, index)).is_err());
    }
    assert_eq!(presentation.finish(&ack), Ok(terms()));
}

#[test]
fn a_lease_too_long_for_a_datagram_is_named() {
    let presenter = presenter(&NoiseSecret::generate());
    assert_eq!(presenter.present([0; 16], 1, &"x".repeat(1360)).unwrap().datagram().len(), 1500);
    assert_eq!(
        presenter.present([0; 16], 1, &"x".repeat(1361)).unwrap_err(),
        BindingError::LeaseTooLong
    );
}
