//! Settings, and the commands that exit at once.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::peer::{config, issuer};
use crate::process::{RelayProcess, command};

fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn identity_is_made_once_kept_private_and_never_silently_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let mut identity = command();
    identity.args(["identity", "--json", "--data-dir"]).arg(folder.path().join("new"));
    let first = identity.output().unwrap().stdout;
    let json: serde_json::Value = serde_json::from_slice(&first).unwrap();
    assert!(["relay_id", "noise_key"].iter().all(|key| json[key].as_str().unwrap().len() == 43));
    assert_eq!(identity.output().unwrap().stdout, first);

    let file = folder.path().join("new/identity.json");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    std::fs::write(&file, "{").unwrap();
    assert!(failure(&mut identity).contains("identity.json is damaged"));
    assert_eq!(std::fs::read(&file).unwrap(), b"{");
    std::fs::remove_file(&file).unwrap();
    assert!(failure(&mut identity).contains("identity.json is missing") && !file.exists());
    std::fs::remove_file(file.with_file_name("has-keys")).unwrap();
    assert!(identity.output().unwrap().status.success() && file.exists());
}

#[test]
fn check_names_what_is_wrong() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, cause) in [
        (
            config("max_sesions = 1"),
            "line 3: there is no setting `max_sesions`; did you mean `max_sessions`?",
        ),
        (config("clock_skew_secs = 61"), "line 3: `clock_skew_secs`: 61 is not in 10..=60"),
        (config("master = 'http://localhost'"), "not both"),
        (config("revocations_file = '/nonexistent/revoked'"), "cannot read /nonexistent/revoked"),
        ("master = 'http://192.0.2.1'".into(), "use https://"),
        (String::new(), "give --master URL, or --lease-key"),
    ] {
        std::fs::write(&file, text).unwrap();
        let error = failure(command().args(["check", "--config"]).arg(file.path()));
        assert!(error.contains(cause), "{error}");
    }
    let windows: Vec<u8> = format!("\u{feff}{}", config("").replace('\n', "  \r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(&file, windows).unwrap();
    assert!(
        command().args(["check", "--config"]).arg(file.path()).output().unwrap().status.success()
    );
}

#[test]
fn a_variable_beats_the_file_and_a_flag_beats_the_variable() {
    let relay = RelayProcess::prepare(&config("workers = 1"))
        .env("WAVRY_WORKERS", "3")
        .env("WAVRY_METRICS_LISTEN", "127.0.0.2:0")
        .started();
    relay.logs("workers=3");
    relay.logs("metrics listening address=127.0.0.1:");
}

#[test]
fn a_port_in_use_is_named() {
    let (taken, folder) = (UdpSocket::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let (address, key) =
        (taken.local_addr().unwrap().to_string(), issuer().public_key().to_string());
    let error = failure(
        command()
            .args(["--listen", &address, "--lease-key", &key, "--data-dir"])
            .arg(folder.path()),
    );
    assert!(error.contains(&address) && error.contains("in use"), "{error}");
}
