//! The relay on machines that lack something, played by a preloaded library.

use std::process::Command;

use wavry_protocol::SessionId;
use wavry_protocol::packet::RejectCode;

use crate::peer::{Pair, config, issuer};
use crate::process::RelayProcess;

/// Builds `lacking.c` into the relay's folder, and sets one of its variables.
pub(crate) fn with_fault(relay: RelayProcess, variable: &str, value: &str) -> RelayProcess {
    relay.write("lacking.c", include_str!("lacking.c"));
    let build = Command::new("cc")
        .current_dir(&relay.folder)
        .args(["-Wall", "-shared", "-fPIC", "lacking.c", "-o", "lacking.so"])
        .status();
    assert!(build.unwrap().success());
    relay.env("LD_PRELOAD", "./lacking.so").env(variable, value)
}

#[test]
fn whatever_the_kernel_lacks_the_relay_says_so_and_forwards() {
    for (feature, said) in [
        ("ipv6", "this machine has no IPv6"),
        ("batching", "workers=2 batching=false gro=false gso=false"),
        ("gro", "workers=2 batching=true gro=false gso=true"),
        ("gso", "workers=2 batching=true gro=true gso=false"),
        ("steering", "workers=1 batching=true gro=true gso=true"),
    ] {
        let relay = with_fault(
            RelayProcess::prepare(&config("listen = '[::]:0'\nworkers = 2")),
            "LACKS",
            feature,
        )
        .started();
        relay.logs(said);
        for _ in 0..4 {
            Pair::via(
                &relay,
                [([127, 0, 0, 1], relay.addresses[0].port()).into(); 2],
                SessionId::random(),
            )
            .bind()
            .exchange();
        }
    }
}

#[test]
fn a_clock_20_seconds_off_works_and_one_5_minutes_off_is_named() {
    let start =
        |offset| with_fault(RelayProcess::prepare(&config("")), "CLOCK_OFF", offset).started();
    for offset in ["20", "-20"] {
        Pair::new(&start(offset)).bind().exchange();
    }
    for (offset, code) in [("-300", RejectCode::NotYetValid), ("340", RejectCode::Expired)] {
        let relay = start(offset);
        let Pair { mut client, lease, .. } = Pair::new(&relay);
        assert_eq!(client.present(&lease, &issuer()), Err(code));
        relay.logs("check this machine's clock");
    }
}
