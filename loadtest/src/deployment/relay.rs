//! A real relay, enrolled with a master.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::{Launch, Master};
use crate::relays::{Child, our_program, scratch_dir};
use crate::scrape::Scrape;

pub(crate) struct Relay {
    pub(crate) child: Child,
    command: Command,
}

impl Relay {
    pub(crate) async fn start(
        program: &Option<PathBuf>,
        master: &Master,
        launch: Launch<'_>,
    ) -> Result<Self> {
        let dir = scratch_dir()?;
        let token_file = dir.path().join("token");
        fs::write(&token_file, master.enroll_token().await?.expose())?;
        let mut command = Command::new(our_program("wavry-relay", program)?);
        launch.apply(&mut command);
        command.args(["--master", &master.link.url().to_string(), "--max-sessions", "10000"]);
        command.arg("--data-dir").arg(dir.path()).arg("--enroll-token-file").arg(token_file);
        let mut child = Child::spawn(&mut command, launch.core, dir)?;
        child.logged("view of this relay")?;
        Ok(Self { child, command })
    }

    /// Kills it if it runs, and waits until it is back.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.child.respawn(&mut self.command)?;
        self.child.logged("view of this relay").map(drop)
    }

    pub(crate) fn scrape(&mut self) -> Result<Scrape> {
        Scrape::of(self.child.logged("metrics listening address=")?.parse::<SocketAddr>()?)
    }
}
