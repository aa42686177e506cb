//! The commands that measure Wavry alone.

use crate::*;

fn of_relay(args: &[&str]) -> HashMap<String, f64> {
    figures(loadtest(args).args(SHORT).arg("--wavry-relay").arg(built("wavry-relay")))
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN"]
fn delay_junk_sessions_and_presentations_are_measured() {
    for (args, figure) in [
        (&["delay"][..], "interleaved: p99 / bare"),
        (&["junk"], "queued: replay / forwarded"),
        (&["sessions", "--sessions=1100"], "Bytes more for each session"),
        (&["presentations"], "Presentations for each CPU-second"),
    ] {
        assert!(of_relay(args)[figure] > 0.0, "{figure}");
    }
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN"]
fn each_of_two_workers_forwards_its_own_sessions_and_no_others() {
    let figures = of_relay(&["workers"]);
    assert!((35.0..65.0).contains(&figures["Worker 1's share, %"]), "{figures:?}");
    assert_eq!(figures["Packets that their session's own worker did not forward"], 0.0);
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn a_master_grants_and_renews_leases_with_a_fleet_and_hosts_connected() {
    let mut command = loadtest(&["master", "--hosts=23", "--hosts-per-device=4", "--relays=110"]);
    command.args(["--rate=40", "--seconds=1", "--rounds=1", "--wavry-master"]);
    let figures = figures(command.arg(built("wavry-master")));
    assert!(figures["new: p99, ms"] > 0.0 && figures["renewed: leases a second"] > 0.0);
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN, with wavry-master beside it"]
fn every_kill_switch_is_timed() {
    let mut command = loadtest(&["revocation", "--rounds=1", "--json", "--wavry-relay"]);
    command.arg(built("wavry-relay")).arg("--wavry-master").arg(built("wavry-master"));
    let report: Value = serde_json::from_str(&stdout_of(&mut command)).unwrap();
    assert_eq!(
        names(&report["switches"], "switch"),
        ["revoke", "ban_user", "ban_relay", "lockdown"]
    );
}

#[test]
#[ignore = "needs iperf3, and WAVRY_RELAY_BIN with wavry-master and wavry beside it"]
fn the_library_and_the_tunnel_are_measured() {
    let mut command = loadtest(&["tunnel", "--rounds=1", "--seconds=1", "--json"]);
    for name in ["wavry", "wavry-master", "wavry-relay"] {
        command.arg(format!("--{name}")).arg(built(name));
    }
    let report: Value = serde_json::from_str(&stdout_of(&mut command)).unwrap();
    assert_eq!(list(&report["cases"]).len(), 7);
    for case in list(&report["cases"]) {
        let is_udp = case["lost_percent"].is_object();
        assert!(!is_udp || case["mbps"]["median"].as_f64().unwrap() > 0.0, "{case}");
    }
}
