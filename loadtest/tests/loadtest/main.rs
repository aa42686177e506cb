//! Very short runs of the whole program. They check that it works, never how fast.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, reason = "only tests call these functions")]

mod bench;
mod measures;
mod remote;
mod streaming;
mod trials;

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

const PROGRAM: &str = env!("CARGO_BIN_EXE_wavry-loadtest");
const SHORT: [&str; 2] = ["--rounds=1", "--seconds=0.05"];

fn loadtest(args: &[&str]) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(args);
    command
}

fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn error_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn names<'a>(items: &'a Value, key: &str) -> Vec<&'a str> {
    list(items).iter().map(|item| item[key].as_str().unwrap()).collect()
}

/// One of Wavry's programs, beside the relay that the environment names.
fn built(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("WAVRY_RELAY_BIN").expect("WAVRY_RELAY_BIN names the relay"))
        .with_file_name(name)
}

/// Each figure's median.
fn figures(command: &mut Command) -> HashMap<String, f64> {
    let report: Value = serde_json::from_str(&stdout_of(command.arg("--json"))).unwrap();
    let medians = list(&report["figures"]).iter().map(|figure| figure["median"].as_f64().unwrap());
    names(&report["figures"], "name").into_iter().map(String::from).zip(medians).collect()
}
