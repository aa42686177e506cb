//! Sizing a relay that the tool did not start.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};

use tempfile::TempDir;

use crate::*;

struct Relay(Child);

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Returns its address too.
fn start_relay(folder: &Path, key: &str, flags: &[&str]) -> (Relay, String) {
    let relay = |args: &[&str]| {
        let mut command = Command::new(built("wavry-relay"));
        command.args(args).arg("--data-dir").arg(folder.join("relay"));
        command
    };
    fs::write(folder.join("identity"), stdout_of(&mut relay(&["identity", "--json"]))).unwrap();
    let mut command =
        relay(&["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--lease-key", key]);
    let mut relay = Relay(command.args(flags).stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(relay.0.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|line| {
        Some(line.split_once("relay listening address=")?.1.split(' ').next()?.to_owned())
    });
    (relay, address.unwrap())
}

#[test]
#[ignore = "needs the path of a built wavry-relay in WAVRY_RELAY_BIN"]
fn load_grows_until_the_relay_loses_packets_and_needs_the_operators_key() {
    let folder = TempDir::new().unwrap();
    let key = |name| stdout_of(loadtest(&["key", name]).current_dir(&folder));
    let own = key("own");
    assert!(own == key("own") && own != key("other"));
    let (_relay, address) = start_relay(folder.path(), own.trim(), &["--max-bandwidth-mbps=10"]);
    let remote = |key, mbps| {
        let mut command = loadtest(&["remote", &address, "--identity-file=identity", "--json"]);
        command
            .args(["--key-file", key, "--mbps", mbps, "--seconds=1", "--streams=3"])
            .current_dir(&folder);
        command
    };
    let error = error_of(&mut remote("other", "1"));
    assert!(error.contains("--lease-key") && error.contains("refused a lease"), "{error}");

    let report =
        |mbps| serde_json::from_str::<Value>(&stdout_of(&mut remote("own", mbps))).unwrap();
    let (light, heavy) = (report("1"), report("100"));
    assert_eq!(light["steps"][0]["lost_percent"], 0.0, "{light}");
    assert_eq!((list(&heavy["steps"]).len(), heavy["streams_carried"].as_u64()), (1, Some(0)));
}
