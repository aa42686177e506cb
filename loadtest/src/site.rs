//! A network namespace that stands for one machine.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::{self, Command};
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::{network, sys};

/// It begins with nothing but loopback, and ends with its last handle, socket and process.
pub(crate) struct Site {
    /// The address that it is to have, in a /24 of its own.
    pub(crate) ip: Ipv4Addr,
    namespace: Arc<File>,
}

impl Site {
    pub(crate) fn new(number: u8) -> Result<Self> {
        let home = sys::current_network()?;
        let namespace = sys::enter_new_network().context("cannot make a network namespace")?;
        // A link-local address comes a second late, and is a change of network. A kernel with no
        // IPv6 has no such file.
        let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
        sys::enter_network(&home)?;
        let site = Self { ip: Ipv4Addr::new(198, 18, number, 2), namespace: namespace.into() };
        site.run("ip link set lo up")?;
        Ok(site)
    }

    /// Moves this thread there.
    pub(crate) fn enter(&self) -> Result<()> {
        Ok(sys::enter_network(&self.namespace)?)
    }

    /// The sockets, threads and processes that `work` makes stay there.
    pub(crate) fn within<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let home = sys::current_network()?;
        self.enter()?;
        let outcome = work();
        sys::enter_network(&home)?;
        outcome
    }

    /// Runs a line of words there.
    pub(crate) fn run(&self, line: &str) -> Result<()> {
        self.within(|| network::run(line))
    }

    /// Makes `command` run there.
    pub(crate) fn place(&self, command: &mut Command) {
        sys::run_in_network(command, self.namespace.clone());
    }

    /// The name by which `ip` finds it.
    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.namespace.as_raw_fd())
    }
}
