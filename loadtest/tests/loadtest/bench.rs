//! The comparison of relays.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::*;

/// Runs every workload through `relays`, and checks that each window delivered packets.
fn assert_delivers(relays: &[&str], extra: &[&str]) -> Value {
    let scratch = TempDir::new().unwrap();
    let mut command = loadtest(&["bench", "--json", "--relay", &relays.join(",")]);
    let json = stdout_of(command.args(SHORT).args(extra).env("TMPDIR", scratch.path()));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);

    let report: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(names(&report["relays"], "relay"), relays);
    assert_eq!(names(&report["workloads"], "workload"), ["video", "scattered", "interleaved"]);
    for workload in list(&report["workloads"]) {
        assert_eq!(names(&workload["results"], "relay"), relays);
        for result in list(&workload["results"]) {
            let round = &result["rounds"][0];
            // A starved machine may lose too much at every window.
            let has_rate = result["summary"]["per_cpu_second"]["median"].is_f64();
            assert_eq!(has_rate, round["best_window"].is_u64());
            assert_eq!(list(&round["samples"]).len(), 3);
            for (sample, window) in list(&round["samples"]).iter().zip([64, 256, 1024]) {
                assert_eq!(sample["window"], window);
                let sent = sample["sent"].as_u64().unwrap();
                assert!((1..=sent).contains(&sample["delivered"].as_u64().unwrap()));
                assert!(sample["cpu_seconds"].as_f64().unwrap() > 0.0);
            }
        }
    }
    report
}

#[test]
fn bare_forwarders_deliver_every_workload() {
    let report = assert_delivers(&["bare-offload", "bare-batched", "bare-plain"], &[]);
    assert!(report["machine"]["cpu"].is_string() && report["machine"]["kernel"].is_string());
    assert_eq!(report["method"]["rounds"], 1);
}

#[test]
#[ignore = "needs coturn's turnserver on PATH"]
fn coturn_delivers_every_workload() {
    assert_delivers(&["coturn"], &[]);
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN"]
fn wavry_delivers_every_workload() {
    let program = std::env::var("WAVRY_RELAY_BIN").expect("WAVRY_RELAY_BIN names the relay");
    assert_delivers(&["wavry", "bare-plain"], &["--wavry-relay", &program]);
}

#[test]
#[ignore = "needs turn-rs's turn-server on PATH"]
fn turn_rs_delivers_every_workload() {
    assert_delivers(&["turn-rs"], &[]);
}

#[test]
#[ignore = "needs user namespaces, ip and ethtool"]
fn load_crosses_a_veth_pair_with_offloads_on_and_off() {
    for link in ["veth", "veth-plain"] {
        assert_eq!(assert_delivers(&["bare-offload"], &["--link", link])["method"]["link"], link);
    }
}

#[test]
fn a_relay_that_was_stopped_delivers_what_queued_up() {
    assert_eq!(assert_delivers(&["bare-batched"], &["--queued"])["method"]["queued"], true);
}

#[test]
fn one_run_gives_a_table_json_and_a_chart() {
    let scratch = TempDir::new().unwrap();
    let [file, chart] = ["report.json", "chart.svg"].map(|name| scratch.path().join(name));
    let mut command = loadtest(&["--relay=bare-plain", "--workload=video", "--json-file"]);
    let table = stdout_of(command.arg(&file).arg("--chart").arg(&chart).args(SHORT));
    let chart = fs::read_to_string(chart).unwrap();
    assert!(chart.contains(">bare-plain</text>") && chart.ends_with("</svg>\n"), "{chart}");
    assert!(table.contains("**video**") && table.contains("\n| bare-plain "), "{table}");
    let report: Value = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
    assert_eq!(names(&report["workloads"], "workload"), ["video"]);
}

#[test]
fn missing_relays_are_left_out_and_reported() {
    // Run from a folder of its own, so that no wavry-relay is beside it.
    let alone = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let program = alone.path().join("wavry-loadtest");
    fs::hard_link(PROGRAM, &program).unwrap();
    let mut command = Command::new(program);
    command.args(["--json", "--workload=video"]).args(SHORT).env("PATH", alone.path());
    let report: Value = serde_json::from_str(&stdout_of(&mut command)).unwrap();
    assert_eq!(names(&report["skipped"], "relay"), ["wavry", "coturn", "turn-rs"]);
}

#[test]
fn missing_relay_that_was_asked_for_is_an_error() {
    let empty = TempDir::new().unwrap();
    let error = error_of(loadtest(&["--relay=coturn"]).env("PATH", empty.path()));
    assert!(error.contains("no turnserver on PATH"), "{error}");
    let error = error_of(loadtest(&["--wavry-relay"]).arg(empty.path().join("absent")));
    assert!(error.contains("cannot run") && error.contains("absent"), "{error}");
}

#[test]
fn bad_options_are_refused_before_the_run() {
    for option in ["--seconds=nan", "--seconds=60", "--rounds=0", "--json-file=absent/report"] {
        assert!(error_of(&mut loadtest(&[option])).contains("invalid value"), "{option}");
    }
    assert!(error_of(&mut loadtest(&["--relay-core=99999"])).contains("not among those allowed"));
}

#[test]
fn termination_leaves_no_files() {
    let scratch = TempDir::new().unwrap();
    let mut command = loadtest(&["--relay=bare-plain", "--rounds=100", "--seconds=0.1"]);
    let mut run = command.env("TMPDIR", scratch.path()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(run.stderr.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.contains("round 1/100")).unwrap();
    kill_process(Pid::from_child(&run), Signal::TERM).unwrap();
    assert!(lines.last().unwrap().contains("interrupted"));
    assert!(!run.wait().unwrap().success());
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}
