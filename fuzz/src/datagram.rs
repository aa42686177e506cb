//! Packets, and the binding handshake's two messages.

use wavry_protocol::binding::{Opened, Presenter};
use wavry_protocol::packet::{self, Content, Header, Kind, MAX_LEN, Packet, RejectCode};
use wavry_protocol::{NoiseSecret, Role, SessionId, TagKey};

use crate::Target;

pub(crate) const TARGET: Target = Target { name: "datagram", run, samples };
const SESSION: SessionId = SessionId::from_bytes([5; 16]);
const LEASE: &str = "v4.public.stands-in-for-a-lease";

fn relay_key() -> NoiseSecret {
    NoiseSecret::from_bytes([1; 32])
}

fn presenter() -> Presenter {
    let (session_key, relay_key) = (NoiseSecret::from_bytes([2; 32]), relay_key().public_key());
    Presenter { session: SESSION, role: Role::Host, session_key, relay_key }
}

fn samples() -> Vec<Vec<u8>> {
    let key = TagKey::from_bytes([3; 16]);
    let mut samples = vec![
        packet::hello(Role::Client, SESSION).into(),
        packet::cookie(Role::Host, SESSION, [4; 16], ([192, 0, 2, 1], 9).into()).into(),
        packet::reject(Role::Host, SESSION, [4; 16], RejectCode::Full).into(),
        presenter().present([4; 16], 1, LEASE).unwrap().datagram().into(),
    ];
    for kind in [Kind::Forward, Kind::Ping, Kind::Pong, Kind::Close, Kind::Drain, Kind::LeaseAck] {
        let headers =
            [Header::from_peer, Header::to_peer].map(|make| make(kind, Role::Host, SESSION));
        samples.extend(headers.map(|header| key.packet(&header, 1, &[0; 60])));
    }
    samples
}

fn run(input: &[u8]) {
    // The fuzzer watches comparisons, and so can learn the tag that any one key wants.
    let fits = |seed| TagKey::from_bytes([seed; 16]).verifies(input);
    assert!(!(fits(3) && fits(6)), "one tag fits two keys");
    let Ok(Packet { header, content }) = Packet::parse(input) else { return };
    assert!(input.len() <= MAX_LEN && input.starts_with(&header.encode()));
    match content {
        Content::Cookie { cookie, observed } => {
            assert!(input.starts_with(&packet::cookie(
                header.role,
                header.session,
                cookie,
                observed
            )));
        }
        Content::Reject { cookie, code } => {
            assert!(input.starts_with(&packet::reject(header.role, header.session, cookie, code)));
        }
        Content::Present { .. } => {
            if let Ok(opened) = Opened::new(&relay_key(), input) {
                assert_eq!((header.session, &*opened.lease), (SESSION, LEASE));
            }
        }
        Content::Ack => {
            assert!(presenter().present([4; 16], 1, LEASE).unwrap().finish(input).is_err())
        }
        Content::Tagged { seq, body } => {
            let again = TagKey::from_bytes([3; 16]).packet(&header, seq, body);
            assert_eq!(Packet::parse(&again), Ok(Packet { header, content }));
        }
        Content::Hello => assert!(input.len() >= packet::COOKIE_LEN, "its answer would be longer"),
        _ => unreachable!("this target must learn of a new kind of packet"),
    }
}
