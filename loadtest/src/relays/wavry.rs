//! Drives Wavry's relay: binds both peers of each session and tags every packet.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use wavry_protocol::{Role, SigningKey};

use super::binding::{Bound, Issuer, RATE};
use super::child::{Child, scratch_dir};
use super::{Relay, free_address};
use crate::load::{Framing, Path, Peers, SESSIONS_AT_ONCE};
use crate::progress::Progress;
use crate::scrape::Scrape;

/// A third of the silence after which a relay unbinds a peer.
const KEEP_ALIVE: Duration = Duration::from_secs(20);

pub(super) fn version(program: &std::path::Path, core: usize) -> Result<String> {
    let printed = Child::output_of(Command::new(program).arg("--version"), Some(core))?;
    Ok(printed.trim().trim_start_matches("wavry-relay ").to_owned())
}

pub(super) fn start(relay: &Relay, peers: &Peers, core: usize) -> Result<(Child, Path)> {
    let mut wavry = Wavry::spawn(relay, peers, Some(core), &[])?;
    wavry.bind(peers)?;
    let path = wavry.path();
    Ok((wavry.child, path))
}

pub(crate) struct Wavry {
    pub(crate) child: Child,
    pub(crate) entry: SocketAddrV4,
    pub(crate) issuer: Issuer,
    /// The clients, then the hosts.
    pub(crate) bound: [Vec<Bound>; 2],
    metrics: SocketAddr,
    pinged: Instant,
}

impl Wavry {
    /// Starts it with room for `peers`, and with `flags` in place of the usual ones.
    pub(crate) fn spawn(
        relay: &Relay,
        peers: &Peers,
        core: Option<usize>,
        flags: &[(&str, &str)],
    ) -> Result<Self> {
        let dir = scratch_dir()?;
        let data_dir = dir.path().join("data");
        let mut command = Command::new(&relay.program);
        command.args(["identity", "--json", "--data-dir"]).arg(&data_dir);
        let identity = serde_json::from_str(&Child::output_of(&mut command, core)?)
            .context("cannot read what `wavry-relay identity` printed")?;

        let (key, entry) = (SigningKey::generate(), free_address(peers.link)?);
        let metrics = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = Command::new(&relay.program);
        command.arg("--data-dir").arg(&data_dir).args(["--listen", &entry.to_string()]);
        command.args(["--lease-key", &key.public_key().to_string()]);
        let usual = [
            ("--metrics-listen", metrics.to_string()),
            ("--workers", "1".to_owned()),
            ("--max-sessions", (2 * peers.sessions + 1).to_string()),
            ("--max-bandwidth-mbps", (RATE.get() / 1000).to_string()),
            ("--log-level", "warn".to_owned()),
        ];
        // The relay refuses a flag that is given twice.
        let mut given: Vec<_> = relay.extra_flags.iter().flat_map(|it| it.split('=')).collect();
        for (flag, value) in flags.iter().copied().chain(usual.iter().map(|(f, v)| (*f, &**v))) {
            if !given.contains(&flag) {
                command.args([flag, value]);
                given.push(flag);
            }
        }
        let child = Child::spawn(command.args(&relay.extra_flags), core, dir)?;
        let (issuer, bound) = (Issuer { relay: identity, key }, Default::default());
        Ok(Self { child, entry, issuer, bound, metrics, pinged: Instant::now() })
    }

    /// Binds the sessions of `peers` that are not bound yet, but no more than `most`.
    pub(crate) fn bind_some(&mut self, peers: &Peers, most: usize) -> Result<()> {
        let first = self.bound[0].len();
        let pairs = (first..peers.sessions).take(most).map(|_| self.issuer.pair().into());
        let (clients, hosts): (Vec<_>, Vec<_>) = pairs.unzip();
        for (role, mut bindings) in Role::BOTH.into_iter().zip([clients, hosts]) {
            peers.run_handshakes(self.entry, role, first, &mut bindings, || self.child.check())?;
            for binding in bindings {
                self.bound[role.index()].push(binding.bound()?);
            }
        }
        Ok(())
    }

    pub(crate) fn bind(&mut self, peers: &Peers) -> Result<()> {
        let mut progress = Progress::new("sessions bound", peers.sessions);
        while self.bound[0].len() < peers.sessions {
            self.bind_some(peers, SESSIONS_AT_ONCE)?;
            self.keep_alive(peers)?;
            progress.reach(self.bound[0].len());
        }
        Ok(())
    }

    /// Pings from each peer, if that is due.
    pub(crate) fn keep_alive(&mut self, peers: &Peers) -> Result<()> {
        if self.pinged.elapsed() < KEEP_ALIVE {
            return Ok(());
        }
        self.pinged = Instant::now();
        for role in Role::BOTH {
            for (n, some) in self.bound[role.index()].chunks_mut(256).enumerate() {
                let mut pings: Vec<_> = some.iter_mut().map(Bound::ping).collect();
                peers
                    .run_handshakes(self.entry, role, n * 256, &mut pings, || self.child.check())?;
            }
        }
        Ok(())
    }

    /// It takes over the clients' sequence numbers, until [`Self::leave_path`].
    pub(crate) fn path(&self) -> Path {
        let clients = self.bound[Role::Client.index()].clone();
        let exits = vec![self.entry; clients.len()];
        Path { framing: Box::new(Tagged(clients)), entry: self.entry, exits, stripped: 0 }
    }

    /// Skips past any number that a path can have used.
    pub(crate) fn leave_path(&mut self) {
        self.bound[Role::Client.index()].iter_mut().for_each(|client| client.sent += 1 << 32);
    }

    /// The value of a series, named without its `wavry_relay_`.
    pub(crate) fn metric(&self, series: &str) -> Result<f64> {
        Scrape::of(self.metrics)?.value(series)
    }
}

struct Tagged(Vec<Bound>);

impl Framing for Tagged {
    fn frame(&self, session: usize, seq: u64, datagram: &mut [u8]) {
        let client = &self.0[session];
        client.seal(client.sent + seq, datagram);
    }
}
