//! The example settings. A line that begins `#name` is a setting, and one that begins `# ` is prose.

use std::fs;
use std::process::Command;

use clap::Args;
use wavry_service::settings::Source;

use crate::root;

/// The file as it is, then with every setting in it turned on.
fn forms(name: &str) -> [tempfile::NamedTempFile; 2] {
    let text = fs::read_to_string(root().join("deploy/config").join(name)).unwrap();
    let on = text.lines().map(|line| {
        let setting = line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic));
        setting.unwrap_or(line)
    });
    let on = on.collect::<Vec<_>>().join("\n");
    assert!(on.len() + 5 < text.len());
    [text, on].map(|text| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        file
    })
}

fn load<S: Args>(name: &str) -> [S; 2] {
    forms(name).map(|file| {
        let arguments = ["x", "--config", file.path().to_str().unwrap()];
        Source::new(clap::Command::new("x"), arguments).load().unwrap().0
    })
}

#[test]
fn the_daemons_examples_name_only_real_settings_and_choose_no_peer() {
    let [relay, _] = load::<wavry_relay::Settings>("relay.toml");
    assert!(relay.check().unwrap_err().to_string().contains("give --master"));
    let [master, _] = load::<wavry_master::Settings>("master.toml");
    assert!(master.database_url.is_none() && master.metrics_listen.ip().is_loopback());
}

#[test]
fn the_one_box_example_names_only_real_settings() {
    for file in forms("wavry.toml") {
        // With its port taken, it stops just after reading the file.
        let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let listen = taken.local_addr().unwrap().to_string();
        let mut up = Command::new(env!("CARGO_BIN_EXE_wavry"));
        up.env_clear().args(["up", "--listen", &listen, "--config"]).arg(file.path());
        let said = String::from_utf8(up.output().unwrap().stderr).unwrap();
        assert!(said.contains(&format!("cannot listen on {listen}")), "{said}");
    }
}

#[test]
fn the_host_example_names_only_real_variables() {
    let mut help = Command::new(env!("CARGO_BIN_EXE_wavry"));
    let help = String::from_utf8(help.args(["host", "--help"]).output().unwrap().stdout).unwrap();
    let [_, on] = forms("host.env");
    for line in fs::read_to_string(on).unwrap().lines().filter(|line| line.starts_with("WAVRY_")) {
        let name = line.split('=').next().unwrap();
        assert!(help.contains(&format!("{name}=")) || name == "WAVRY_PASSPHRASE_FILE", "{name}");
    }
}
