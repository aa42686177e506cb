//! Whether a relay that a session has left was at fault.

use wavry_protocol::packet::{Header, Kind, MIN_PING_BODY};
use wavry_protocol::{Role, TagKey};

use crate::failover::{stream_from, with_spare};
use crate::network::*;
use crate::tcp::with_tcp;
use crate::{at, millis, secs};

fn excuses(network: &Network) -> [bool; 2] {
    network.ends.each_ref().map(|end| end.session.last_relay_is_blameless())
}

#[test]
fn a_relay_is_excused_by_the_end_whose_own_network_stalled() {
    for sender in Role::BOTH {
        for stall_ms in (400..900).step_by(70) {
            let mut network = with_spare(1);
            stream_from(&mut network, sender, secs(1));
            network.ends[0].udp = BLOCKED;
            stream_from(&mut network, sender, millis(stall_ms));
            network.ends[0].udp = OPEN;
            stream_from(&mut network, sender, millis(1300));
            let outcome = (network.master.address, excuses(&network)[0]);
            assert_eq!(outcome, (SPARE, true), "{sender:?}, {stall_ms} ms");
        }
    }
}

#[test]
fn a_dead_relay_is_not_excused_by_a_forged_answer() {
    let mut network = with_spare(1);
    stream_from(&mut network, Role::Host, secs(1));
    network.relay = None;
    let pong = Header::to_peer(Kind::Pong, Role::Client, network.master.lease.session_id);
    for seq in 1000..1200 {
        let forged = TagKey::generate().packet(&pong, seq, &[0; MIN_PING_BODY]);
        network.inject(at(RELAY), network.ends[0].address, &forged);
        stream_from(&mut network, Role::Host, millis(10));
    }
    assert_eq!((network.master.address, excuses(&network)), (SPARE, [false; 2]));
}

#[test]
fn only_an_end_that_turns_out_to_have_no_udp_excuses_what_it_could_not_reach() {
    assert_eq!(excuses(&with_tcp([BLOCKED, OPEN])), [true, false]);
}
