//! How a session is doing, second by second, and what to say of it.

use std::fmt;
use std::time::{Duration, Instant};

use serde_json::json;
use wavry_client::session::Stats;
use wavry_client::{Connection, Error};

use super::screen::Screen;
use super::{SILENCE, cause, notices};

/// How often a log gets the figures, and at most how often it hears of the cap.
const MINUTE: Duration = Duration::from_secs(60);

/// How this end sends to the other.
#[derive(Clone, Copy, PartialEq)]
enum Path {
    Direct,
    Relayed,
    RelayedOverTcp,
}

/// A session's figures over some time.
pub(super) struct Reading {
    path: Path,
    rtt: Option<Duration>,
    /// The share of the other end's packets that did not arrive.
    loss: f64,
    sent_kbps: u64,
    received_kbps: u64,
    at_cap: bool,
    silent_for: Duration,
    lease_expired: bool,
}

/// Follows one session, and reports on it.
pub(super) struct Monitor {
    /// What the other end is called.
    name: String,
    second: (Instant, Stats),
    minute: (Instant, Stats),
    told_of_cap: Option<Instant>,
    unrenewed: bool,
    /// What was last said of the router.
    mapping: Option<String>,
}

impl Monitor {
    pub(super) fn begin(connection: &Connection, name: String, screen: &Screen) -> Self {
        let (peer, start) = (connection.peer(), (Instant::now(), connection.stats()));
        screen.event(json!({
            "event": "connected",
            "peer": peer.username,
            "device_id": peer.device_id,
            "session_id": connection.session_id(),
            "jti": connection.jti(),
        }));
        screen.note(format!("{name}: connected, {}", Path::of(&start.1)));
        let (second, minute) = (start.clone(), start);
        Self { name, second, minute, told_of_cap: None, unrenewed: false, mapping: None }
    }

    /// To be called once a second.
    pub(super) fn tick(&mut self, connection: &Connection, screen: &Screen) -> Reading {
        let (now, stats, name) = (Instant::now(), connection.stats(), &self.name);
        let (then, before) = std::mem::replace(&mut self.second, (now, stats.clone()));
        let reading = Reading::between(&before, &stats, now - then);
        screen.event(json!({
            "event": "status",
            "session_id": connection.session_id(),
            "path": if stats.direct { "direct" } else { "relayed" },
            "transport": if reading.path == Path::RelayedOverTcp { "tcp" } else { "udp" },
            "rtt_ms": reading.rtt.map(|rtt| rtt.as_micros() as f64 / 1000.0),
            "loss": reading.loss,
            "sent_kbps": reading.sent_kbps,
            "received_kbps": reading.received_kbps,
            "at_cap": reading.at_cap,
            "max_unsplit": stats.max_unsplit,
        }));
        if reading.path != Path::of(&before) {
            screen.log(format!("{name}: the path is now {}", reading.path));
        }
        if let Some(words) = connection.port_mapping().as_ref().map(notices::mapping)
            && self.mapping.as_ref() != Some(&words)
        {
            screen.note(format!("{name}: {words}"));
            self.mapping = Some(words);
        }
        match [&before, &stats].map(|stats| stats.peer_silent_for >= SILENCE) {
            [false, true] => screen.log(format!("{name}: not answering")),
            [true, false] => screen.log(format!("{name}: answering again")),
            _ => {}
        }
        if stats.at_cap && self.told_of_cap.is_none_or(|told| now >= told + MINUTE) {
            self.told_of_cap = Some(now);
            let cap = stats.cap_kbps.map(|kbps| format!(" of {}", Rate(kbps.into())));
            screen.log(format!("{name}: at the relay's cap{}", cap.unwrap_or_default()));
        }
        if now >= self.minute.0 + MINUTE {
            let (then, before) = std::mem::replace(&mut self.minute, (now, stats.clone()));
            screen.log(format!("{name}: {}", Reading::between(&before, &stats, now - then)));
        }
        let unrenewed = connection.renewal_error();
        match (std::mem::replace(&mut self.unrenewed, unrenewed.is_some()), unrenewed) {
            (false, Some(error)) => screen.note(format!(
                "{name}: the lease cannot be renewed, as {}; leave this running, and traffic resumes when it can be",
                cause(&error)
            )),
            (true, None) => screen.note(format!("{name}: the lease has been renewed")),
            _ => {}
        }
        reading
    }

    /// Says that the session is over.
    pub(super) fn end(&self, connection: &Connection, reason: &str, screen: &Screen) {
        screen.event(ended(connection, reason));
        screen.note(format!("{}: ended, as {reason}", self.name));
    }

    /// As [`Self::end`], when the command is about to fail and say why.
    pub(super) fn fail(connection: &Connection, error: &Error, screen: &Screen) {
        screen.event(ended(connection, &cause(error)));
    }
}

fn ended(connection: &Connection, reason: &str) -> serde_json::Value {
    json!({ "event": "ended", "session_id": connection.session_id(), "reason": reason })
}

impl Path {
    fn of(stats: &Stats) -> Self {
        match (stats.direct, stats.tcp) {
            (true, _) => Self::Direct,
            (false, false) => Self::Relayed,
            (false, true) => Self::RelayedOverTcp,
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Relayed => "relayed",
            Self::RelayedOverTcp => "relayed over TCP",
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words())
    }
}

impl Reading {
    fn between(before: &Stats, after: &Stats, time: Duration) -> Self {
        let grown = |count: fn(&Stats) -> u64| count(after).saturating_sub(count(before));
        let kbps =
            |bytes: u64| (bytes as f64 / 125.0 / time.as_secs_f64().max(1e-3)).round() as u64;
        let (lost, arrived) = (grown(|it| it.lost), grown(|it| it.packets_received));
        Self {
            path: Path::of(after),
            rtt: after.rtt,
            loss: lost as f64 / lost.saturating_add(arrived).max(1) as f64,
            sent_kbps: kbps(grown(|it| it.bytes_sent)),
            received_kbps: kbps(grown(|it| it.bytes_received)),
            at_cap: after.at_cap,
            silent_for: after.peer_silent_for,
            lease_expired: after.lease_expired,
        }
    }

    /// A host's line: the sum of its clients' rates, and the worst of their round trips and losses.
    pub(super) fn summary(readings: &[Self]) -> String {
        let count = |test: fn(&Self) -> bool| readings.iter().filter(|it| test(it)).count();
        let on = |path: Path| {
            let live = readings.iter().filter(|it| it.path == path && it.silent_for < SILENCE);
            (live.count(), path.words())
        };
        let paths = match readings {
            [] => return "waiting for clients".into(),
            [only] => return format!("1 client: {only}"),
            _ => [
                on(Path::Direct),
                on(Path::Relayed),
                on(Path::RelayedOverTcp),
                (count(|it| it.silent_for >= SILENCE), "silent"),
                (count(|it| it.at_cap), "AT CAP"),
            ],
        };
        let paths = paths.iter().filter(|(count, _)| *count > 0);
        let paths: Vec<_> = paths.map(|(count, what)| format!("{count} {what}")).collect();
        let all = Self {
            rtt: readings.iter().filter_map(|it| it.rtt).max(),
            loss: readings.iter().map(|it| it.loss).fold(0.0, f64::max),
            sent_kbps: readings.iter().map(|it| it.sent_kbps).sum(),
            received_kbps: readings.iter().map(|it| it.received_kbps).sum(),
            ..readings[0]
        };
        format!("{} clients: {}, {}", readings.len(), paths.join(", "), all.figures())
    }

    fn figures(&self) -> String {
        let rtt = self.rtt.map(|rtt| format!("{:.1} ms, ", rtt.as_secs_f64() * 1000.0));
        let (up, down) = (Rate(self.sent_kbps), Rate(self.received_kbps));
        format!("{}{:.1}% loss, up {up}, down {down}", rtt.unwrap_or_default(), self.loss * 100.0)
    }
}

/// What matters most comes first, since a narrow terminal cuts off the end.
impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.lease_expired {
            return f.write_str("the lease has run out, waiting to renew it");
        }
        if self.silent_for >= SILENCE {
            return write!(f, "no answer for {} s", self.silent_for.as_secs());
        }
        let cap = if self.at_cap { ", AT CAP" } else { "" };
        write!(f, "{}{cap}, {}", self.path, self.figures())
    }
}

struct Rate(u64);

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            kbps @ ..1000 => write!(f, "{kbps} kbit/s"),
            kbps => write!(f, "{:.1} Mbit/s", kbps as f64 / 1000.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(change: impl FnOnce(&mut Stats)) -> Reading {
        let mut before = Stats::default();
        (before.lost, before.bytes_sent) = (5, 1000);
        let mut after = before.clone();
        change(&mut after);
        Reading::between(&before, &after, Duration::from_secs(2))
    }

    fn busy() -> Reading {
        reading(|it| {
            (it.at_cap, it.rtt) = (true, Some(Duration::from_micros(12_340)));
            (it.lost, it.packets_received) = (8, 197);
            (it.bytes_sent, it.bytes_received) = (11_000, 25_000_000);
        })
    }

    #[test]
    fn a_line_gives_what_happened_since_the_last() {
        assert_eq!(
            busy().to_string(),
            "relayed, AT CAP, 12.3 ms, 1.5% loss, up 40 kbit/s, down 100.0 Mbit/s"
        );
        let latecomers = reading(|it| (it.direct, it.lost) = (true, 2));
        assert_eq!(latecomers.to_string(), "direct, 0.0% loss, up 0 kbit/s, down 0 kbit/s");
        assert_eq!(reading(|it| it.peer_silent_for = SILENCE).to_string(), "no answer for 8 s");
        assert!(reading(|it| it.lease_expired = true).to_string().contains("lease has run out"));
    }

    #[test]
    fn tcp_is_named_while_the_relay_is_in_use() {
        let all = [(false, true), (true, true), (false, false), (false, true)]
            .map(|path| reading(|it| (it.direct, it.tcp) = path));
        assert!(all[0].to_string().starts_with("relayed over TCP, 0.0% loss"));
        assert!(all[1].to_string().starts_with("direct, "));
        let summary = Reading::summary(&all);
        assert!(summary.starts_with("4 clients: 1 direct, 1 relayed, 2 relayed over TCP, "));
    }

    #[test]
    fn a_host_sums_up_its_clients() {
        let others = [reading(|it| it.direct = true), reading(|it| it.peer_silent_for = SILENCE)];
        let all: Vec<_> = others.into_iter().chain([busy(), busy()]).collect();
        assert_eq!(
            Reading::summary(&all),
            "4 clients: 1 direct, 2 relayed, 1 silent, 2 AT CAP, 12.3 ms, 1.5% loss, up 80 kbit/s, down 200.0 Mbit/s"
        );
    }
}
