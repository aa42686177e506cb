//! The `wavry` command, run as a user would run it.
#![cfg(test)]

mod account;
mod admin;
mod completions;
mod demo;
mod deployment;
mod doctor;
mod login;
mod one_box;
mod share;
mod text;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

fn wavry(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_wavry"));
    command.env_clear().env("WAVRY_HOME", home).env("TMPDIR", home);
    command
}

/// Standard output if it succeeds, and standard error if it fails.
fn run(command: &mut Command, input: &str) -> Result<String, String> {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
