//! How a running relay stands, for its operator.

use serde::{Deserialize, Serialize};
use wavry_protocol::{RelayId, Timestamp};

/// The smallest allowance for skew that a relay can have.
pub(crate) const CLOCK_WARNING_SECS: f64 = 10.0;

/// What `/status` on the metrics address answers.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The relay.
    pub relay_id: RelayId,
    /// Its release.
    pub version: String,
    /// The addresses that it advertises.
    pub addresses: Vec<String>,
    /// Those at which it takes TCP.
    #[serde(default)]
    pub tcp_addresses: Vec<String>,
    /// How many sessions it carries.
    pub sessions: u32,
    /// How many it takes.
    pub max_sessions: u32,
    /// Whether it is stopping.
    pub draining: bool,
    /// What its master makes of it; none if it has no master.
    pub master: Option<MasterStatus>,
    /// How updates go; none if they are off.
    pub updates: Option<UpdateStatus>,
    /// What needs the operator's attention.
    pub problems: Vec<Trouble>,
}

/// The link to the master, and the master's latest word.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MasterStatus {
    /// The master.
    pub url: String,
    /// Whether it answered the latest call.
    pub linked: bool,
    /// Why it did not.
    pub error: Option<String>,
    /// The code of its refusal, if it refused.
    pub code: Option<String>,
    /// Whether revocations arrive as they happen.
    pub pushes: bool,
    /// When it last answered a heartbeat, and said what follows.
    pub heard_at: Option<Timestamp>,
    /// Whether a session through the advertised address works; none until it has tried.
    pub reachable: Option<bool>,
    /// The relay's standing, such as `active`.
    pub state: Option<String>,
    /// The relay's score, from 0 to 100.
    pub score: Option<u8>,
    /// Why it stands so.
    pub reasons: Vec<String>,
    /// How far this machine's clock is ahead of the master's.
    pub clock_offset_secs: f64,
}

/// The outcome of the latest look for a release.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UpdateStatus {
    /// When it was; none before the first.
    pub checked_at: Option<Timestamp>,
    /// The version in the latest manifest with a good signature.
    pub offered: Option<String>,
    /// Whether that manifest's `min_supported` is later than the running release.
    pub unsupported: bool,
    /// Why nothing was installed.
    pub error: Option<String>,
}

/// Something wrong.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trouble {
    /// What it is.
    pub what: String,
    /// What to do about it.
    pub remedy: String,
}

impl Status {
    /// Its load, and the first thing that is wrong, in one line.
    pub fn summary(&self) -> String {
        let load = format!("{} of {} sessions", self.sessions, self.max_sessions);
        match self.problems.first() {
            Some(trouble) => format!("{load}. {}", trouble.what),
            None => load,
        }
    }

    pub(crate) fn diagnose(&mut self) {
        let problems = &mut self.problems;
        let mut add = |what: &str, remedy: &str| {
            problems.push(Trouble { what: what.to_owned(), remedy: remedy.to_owned() });
        };
        if let Some(master) = &self.master {
            master.diagnose(&mut add);
        }
        if self.sessions >= self.max_sessions {
            add("The relay is full.", "If it can carry more, raise max_sessions and send SIGHUP.");
        }
        let Some(updates) = &self.updates else { return };
        if updates.unsupported {
            add(
                "This release is older than its publisher's min_supported.",
                "Install the latest release now, by hand if the relay cannot.",
            );
        }
        if let Some(error) = &updates.error {
            add(
                &format!("No update was installed: {error}"),
                "The running binary is untouched. Check update_url and release_key, and tell the \
                 release's publisher if this lasts.",
            );
        }
    }
}

impl MasterStatus {
    fn diagnose(&self, add: &mut impl FnMut(&str, &str)) {
        if let Some(error) = &self.error {
            let remedy = match self.code.as_deref() {
                Some("agreement_required") => {
                    "Run `wavry-relay agreement`. If you agree, set accept_agreement to the \
                     version that it prints, and restart the relay or send SIGHUP."
                }
                Some(_) => "The relay keeps trying. If this lasts, ask the master's admin.",
                None => "Check the master setting and this machine's network. The relay retries.",
            };
            add(&format!("There is no link to the master: {error}"), remedy);
        } else if self.linked && !self.pushes {
            add(
                "The push link is down, so revocations come up to 30 s late.",
                "If this lasts, look at the proxy before the master: it must pass WebSockets.",
            );
        }
        if self.reachable == Some(false) {
            add(
                "The master cannot get a session through the advertised address.",
                "Open the UDP port in the firewall and forward it at any NAT. If peers must use \
                 another address or port, give --advertise HOST:PORT.",
            );
        }
        match self.state.as_deref() {
            Some("degraded") => add(
                "The relay is degraded: its score has been low.",
                "Look for loss or delay on this machine's link, and lower max_sessions or \
                 max_bandwidth_mbps to what it can carry. It recovers by itself.",
            ),
            Some("quarantined") => add(
                "The relay is in quarantine, and gets no sessions.",
                "Mend what the master's reasons name, then wait or ask its admin for a release.",
            ),
            Some("banned") => add("The relay is banned.", "Ask the master's admin why."),
            _ => {}
        }
        if self.clock_offset_secs.abs() >= CLOCK_WARNING_SECS {
            let what = format!("The clock is {:+.0} s from the master's.", self.clock_offset_secs);
            add(&what, "Turn on NTP; past clock_skew_secs, leases are refused or cut short.");
        }
    }
}
