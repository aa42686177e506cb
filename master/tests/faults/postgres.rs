//! A PostgreSQL server that a test may crash.

use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// PostgreSQL will not run as root.
const NOBODY: u32 = 65_534;

pub(crate) struct Postgres {
    folder: TempDir,
    address: SocketAddr,
}

impl Postgres {
    pub(crate) fn start(address: SocketAddr, folder: TempDir) -> Self {
        let postgres = Self { folder, address };
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(&postgres.folder, Some(NOBODY), None).unwrap();
        }
        assert!(postgres.call(
            "initdb",
            &[
                "--username",
                "wavry",
                "--auth",
                "trust",
                "--encoding",
                "UTF8",
                "--no-locale",
                "--no-sync"
            ]
        ));
        postgres.run();
        postgres
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://wavry@{}/postgres", self.address)
    }

    pub(crate) fn flag(&self) -> String {
        format!("--database-url={}", self.url())
    }

    pub(crate) fn run(&self) {
        let options =
            format!("-h {} -p {} -k '' -c fsync=off", self.address.ip(), self.address.port());
        assert!(self.call("pg_ctl", &["start", "--log", "log", "-o", &options]));
    }

    pub(crate) fn crash(&self) {
        self.call("pg_ctl", &["stop", "-m", "immediate"]);
    }

    fn call(&self, program: &str, arguments: &[&str]) -> bool {
        let folder = PathBuf::from(
            std::env::var_os("WAVRY_TEST_POSTGRES_BIN").expect("WAVRY_TEST_POSTGRES_BIN is set"),
        );
        let mut command = Command::new(folder.join(program));
        command
            .current_dir(&self.folder)
            .args(["-D", "data"])
            .args(arguments)
            .stdout(Stdio::null());
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.status().unwrap().success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
