//! The files in `deploy/`. The scripts beside this file each work in namespaces of their own.
#![cfg(test)]
#![cfg(target_os = "linux")]

mod configs;

use std::path::Path;
use std::process::Command;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Runs a script with the folder of the three programs, which `cargo test` has built.
fn isolated(script: &str, arguments: &[&str]) {
    let status = Command::new("unshare")
        .args(["--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .arg(root().join("cli/tests/deploy").join(script))
        .arg(Path::new(env!("CARGO_BIN_EXE_wavry")).parent().unwrap())
        .args(arguments)
        .current_dir(root())
        .status();
    assert!(status.unwrap().success());
}

#[test]
#[ignore = "needs root, dpkg-dev, systemd, man-db, nftables and promtool"]
fn the_packages_install_serve_an_ordinary_user_and_purge() {
    isolated("packages.sh", &[]);
}

#[test]
#[ignore = "needs root, nftables and iproute2"]
fn the_firewall_passes_ssh_hides_metrics_and_tracks_no_stream() {
    isolated("firewall.sh", &[]);
}

#[test]
#[ignore = "needs root, systemd, strace, iproute2 and python3-yaml"]
fn the_units_allow_all_that_the_programs_do() {
    isolated("rehearse.py", &["units"]);
}

#[test]
#[ignore = "needs root, PostgreSQL, iproute2, curl and python3-yaml"]
fn the_compose_services_go_from_nothing_to_a_stream() {
    isolated("rehearse.py", &["compose"]);
}

#[test]
#[ignore = "needs root, PostgreSQL, iproute2 and python3-yaml"]
fn the_kubernetes_pods_share_keys_and_outlast_the_database() {
    isolated("rehearse.py", &["kubernetes"]);
}
