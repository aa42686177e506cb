//! The ports that `wavry connect` holds open on this machine.

use std::io::ErrorKind;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use wavry_client::tunnel::{Forwarder, Ports, Protocol};

use super::ports::Mapping;
use super::screen::Screen;

/// Each takes two descriptors, and a host may offer any number.
const MAX_PORTS: usize = 4096;

pub(super) struct LocalPorts {
    pub(super) forwarder: Forwarder,
    /// The host's name.
    host: String,
    mode: Mode,
    open: Vec<Port>,
    announced: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Only the ports that were asked for.
    Named,
    /// Whatever the host offers, since none was asked for.
    Mirror,
    /// What another user's host offered at first, and no more.
    Settled,
}

struct Port {
    protocol: Protocol,
    local: u16,
    remote: u16,
}

impl LocalPorts {
    pub(super) fn bind(host: &str, udp: &[Mapping], tcp: &[Mapping]) -> Result<Self> {
        let mode = if udp.is_empty() && tcp.is_empty() { Mode::Mirror } else { Mode::Named };
        let mut ports = Self {
            forwarder: Forwarder::new(),
            host: host.into(),
            mode,
            open: Vec::new(),
            announced: 0,
        };
        let mut wanted: Vec<_> = [(Protocol::Udp, udp), (Protocol::Tcp, tcp)]
            .into_iter()
            .flat_map(|(protocol, all)| all.iter().flat_map(move |it| each(protocol, it)))
            .take(MAX_PORTS + 1)
            .collect();
        // A port that is picked must not be one that is asked for later.
        wanted.sort_by_key(|port| port.local == 0);
        ports.listen(wanted)?;
        Ok(ports)
    }

    /// Checks the ports against what the host offers, or opens those that it does.
    pub(super) fn match_with(&mut self, offered: &Ports) -> Result<()> {
        let remotes = self.open.iter().map(|port| (port.protocol, port.remote..=port.remote));
        if self.mode == Mode::Named {
            let missing: Ports = remotes
                .filter(|(protocol, port)| !offered.contains(*protocol, *port.start()))
                .collect();
            ensure!(
                missing == Ports::default(),
                "{} does not offer {}; it offers {}, and `wavry host` there can name more",
                self.host,
                brief(&missing),
                brief(offered)
            );
            return Ok(());
        }
        let new = self.unopened(offered);
        ensure!(
            self.mode == Mode::Mirror || new.is_empty(),
            "{} now offers {}, and only what it offered at first is open here; connect again to open the rest",
            self.host,
            brief(offered)
        );
        self.listen(new)
    }

    /// The local ports that the host would have this machine open, if the choice is left to it.
    pub(super) fn left_to_host(&self, offered: &Ports) -> Option<String> {
        let new = self.unopened(offered).into_iter().map(|it| (it.protocol, it.local..=it.local));
        let new: Ports = new.collect();
        (self.mode == Mode::Mirror && new != Ports::default()).then(|| new.to_string())
    }

    /// Opens no more ports on the host's word.
    pub(super) fn settle(&mut self) {
        if self.mode == Mode::Mirror {
            self.mode = Mode::Settled;
        }
    }

    fn unopened(&self, offered: &Ports) -> Vec<Port> {
        let open: Ports = self.open.iter().map(|it| (it.protocol, it.remote..=it.remote)).collect();
        let new = offered
            .ranges()
            .flat_map(|(protocol, range)| each(protocol, &Mapping::same(range)))
            .filter(|port| !open.contains(port.protocol, port.remote))
            // Only root may listen below 1024.
            .map(|port| Port {
                local: port.local + if port.local < 1024 { 10_000 } else { 0 },
                ..port
            });
        new.take(MAX_PORTS + 1).collect()
    }

    /// Prints the ports that have not been printed yet.
    pub(super) fn announce(&mut self, screen: &Screen) {
        let new = &self.open[std::mem::replace(&mut self.announced, self.open.len())..];
        for Port { protocol, local, remote } in new {
            let protocol = flag(*protocol);
            screen.event(
                json!({ "event": "listening", "protocol": protocol, "local": local, "remote": remote }),
            );
        }
        let follows = |a: &Port, b: &Port| {
            let next = [a.local, a.remote].map(|port| port.wrapping_add(1));
            a.protocol == b.protocol && next == [b.local, b.remote]
        };
        if !new.is_empty() {
            screen.result(format!("Point your programs at these, to reach {}:\n", self.host));
        }
        for run in new.chunk_by(follows) {
            let span = |first: u16| match run.len() {
                1 => first.to_string(),
                len => format!("{first}-{}", usize::from(first) + len - 1),
            };
            let (protocol, local, remote) =
                (run[0].protocol, span(run[0].local), span(run[0].remote));
            screen.result(format!("    {protocol} 127.0.0.1:{local} -> {remote}"));
        }
        if !new.is_empty() {
            screen.result(String::new());
        }
    }

    fn listen(&mut self, wanted: Vec<Port>) -> Result<()> {
        ensure!(
            self.open.len() + wanted.len() <= MAX_PORTS,
            "more than {MAX_PORTS} ports cannot be opened; name those that you need with --udp and --tcp"
        );
        for Port { protocol, local, remote } in wanted {
            let local = self.forwarder.listen(protocol, local, remote).map_err(|error| {
                let twice = self.open.iter().any(|it| (it.protocol, it.local) == (protocol, local));
                let port = format!("the local {protocol} port {local}");
                let other = format!("choose another, as in `--{} 0:{remote}`", flag(protocol));
                match error.kind() {
                    _ if twice => anyhow!("{port} is named twice; {other}"),
                    ErrorKind::AddrInUse => {
                        anyhow!("{port} is taken; stop what uses it, or {other}")
                    }
                    ErrorKind::PermissionDenied => anyhow!("{port} needs privileges; {other}"),
                    _ => anyhow!("{port} cannot be opened: {error}; name fewer ports, or {other}"),
                }
            })?;
            self.open.push(Port { protocol, local, remote });
        }
        Ok(())
    }
}

fn each(protocol: Protocol, mapping: &Mapping) -> Vec<Port> {
    mapping.pairs().map(|(local, remote)| Port { protocol, local, remote }).collect()
}

fn flag(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Udp => "udp",
        Protocol::Tcp => "tcp",
    }
}

fn brief(ports: &Ports) -> String {
    let first: Ports = ports.ranges().take(12).collect();
    format!("{first}{}", if first == *ports { "" } else { " and others" })
}
