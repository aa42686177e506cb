//! The two promises of `compat/README.md`.
#![cfg(test)]

mod formats;
mod names;

use std::path::{Path, PathBuf};
use std::process::Command;

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("compat")
}

/// One of the programs, beside the relay that the environment names.
fn built(name: &str) -> Command {
    let relay = std::env::var_os("WAVRY_RELAY_BIN").expect("WAVRY_RELAY_BIN names the relay");
    let mut command = Command::new(Path::new(&relay).with_file_name(name));
    command.env_clear();
    command
}

fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn master_settings(folder: &Path) -> wavry_master::Settings {
    let (mut settings, any_port) = (wavry_master::Settings::default(), ([127, 0, 0, 1], 0).into());
    (settings.data_dir, settings.listen, settings.metrics_listen) =
        (Some(folder.into()), any_port, any_port);
    settings.evidence.probing = false;
    settings
}

fn relay_settings(folder: &Path, master: wavry_link::MasterUrl) -> wavry_relay::Settings {
    let (mut settings, any_port) = (wavry_relay::Settings::default(), ([127, 0, 0, 1], 0).into());
    (settings.listen, settings.metrics_listen, settings.workers) =
        (vec![any_port], any_port, Some(1));
    (settings.data_dir, settings.master) = (Some(folder.into()), Some(master));
    settings
}
