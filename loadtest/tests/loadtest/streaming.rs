//! Streams through failing paths and over TCP. Lower bounds show that each fault was real.

use crate::trials::trial;

#[test]
#[ignore = "needs user namespaces, /dev/net/tun, ip, and WAVRY_RELAY_BIN with wavry-master beside it"]
fn a_stream_outlives_its_direct_path_and_its_relay() {
    let figures = trial(&["failover", "--case=direct,relay", "--rtt-ms=40", "--rounds=1"]);
    for case in ["Direct path dies", "Relay dies"] {
        let figure = |name| figures[&format!("{case}, round trip 40 ms: {name}")];
        assert!(figure("delay before, ms") >= 20.0, "{figures:?}");
        assert!(figure("longest silence, ms") >= 20.0, "{figures:?}");
        assert!(figure("datagrams lost") > 0.0, "{figures:?}");
    }
    assert!(figures["Relay dies, round trip 40 ms: renewals at the master"] >= 1.0);
}

#[test]
#[ignore = "needs user namespaces, ip, tc, and WAVRY_RELAY_BIN with wavry-master beside it"]
fn streams_over_tcp_pass_a_bottleneck_and_a_flood() {
    let cases = "--case=bottleneck-receiver,flood";
    let figures =
        trial(&["tcp", cases, "--seconds=1", "--mbps=5", "--connections=40", "--reopen-ms=100"]);
    let delivered = figures["bottleneck-receiver: delivered, Mbit/s"];
    assert!(delivered > 0.0 && delivered < 4.0, "{figures:?}");
    assert!(figures["flood: connections opened a second"] > 0.0, "{figures:?}");
    assert!(figures["flood: with, TCP lost, %"] < 100.0, "{figures:?}");
}
