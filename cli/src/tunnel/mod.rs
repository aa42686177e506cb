//! `wavry host` and `wavry connect`: any program's ports, through a session.

mod closing;
mod connect;
mod host;
mod local;
mod notices;
mod ports;
mod screen;
mod status;
mod stop;

use std::time::Duration;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use tokio::time::{Instant, Interval, MissedTickBehavior};
use wavry_client::{Client, Error};
use wavry_link::Backoff;

pub(crate) use self::connect::{Connect, connect};
pub(crate) use self::host::{Host, host};
use self::stop::Stop;

/// How long the other end is silent before it may have vanished. A tunnel's speaks every 2 s.
const SILENCE: Duration = Duration::from_secs(8);
/// How long one of two copies of a folder leaves the login to the other, as the library does.
const COPY_BACKOFF: Duration = Duration::from_secs(60);

/// The flags that both commands take.
#[derive(clap::Args)]
struct Flags {
    /// Stay on the relay, so that the other device never learns this one's address
    #[arg(long, env = "WAVRY_RELAY_ONLY", value_parser = BoolishValueParser::new())]
    relay_only: bool,
    /// Ask the router to forward a port to each session, so that it can go direct from behind a
    /// NAT that randomises ports; --relay-only overrides this
    #[arg(long, env = "WAVRY_MAP_PORTS", value_parser = BoolishValueParser::new())]
    map_ports: bool,
    /// Pad packets to a few sizes, so that their lengths tell an observer less
    #[arg(long, env = "WAVRY_PAD", value_parser = BoolishValueParser::new())]
    pad: bool,
    /// Send at least this many kbit/s, filling the gaps with cover traffic
    #[arg(long, value_name = "N", env = "WAVRY_COVER_KBPS", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=i64::from(wavry_client::Options::MAX_COVER_KBPS)))]
    cover_kbps: u32,
    /// Print events as JSON, one on each line
    #[arg(long)]
    json: bool,
}

impl Flags {
    fn client(&self, kbps: Option<u32>) -> Result<Client> {
        let mut options = wavry_client::Options::default();
        (options.relay_only, options.pad) = (self.relay_only, self.pad);
        (options.cover_kbps, options.kbps) = (self.cover_kbps, kbps);
        options.map_ports = self.map_ports;
        Ok(crate::login::saved()?.with_options(options))
    }
}

fn each_second() -> Interval {
    let second = Duration::from_secs(1);
    let mut ticks = tokio::time::interval_at(Instant::now() + second, second);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

fn backoff() -> Backoff {
    Backoff::new(Duration::from_millis(500), Duration::from_secs(20))
}

/// How long to wait, on top of a back-off, before asking again; `None` if that would be useless.
fn retry_after(error: &Error) -> Option<Duration> {
    match error {
        _ if error.code() == Some("device_copied") => Some(COPY_BACKOFF),
        Error::Master(error) => {
            let passing = ["host_offline", "host_refused", "too_many_sessions"];
            let passes = error.code().is_some_and(|code| passing.contains(&code));
            (passes || error.is_temporary()).then(|| error.retry_after())
        }
        Error::NotLoggedIn | Error::Distrust(_) | Error::Ring(_) => None,
        Error::Ended(ending) => {
            use wavry_client::Ending::{Distrusted, LoggedOut, NotRenewed, Revoked};
            (!matches!(ending, Distrusted | Revoked | LoggedOut | NotRenewed(_)))
                .then_some(Duration::ZERO)
        }
        _ => Some(Duration::ZERO),
    }
}

/// What happened, without the advice that follows it: for when the command is dealing with it.
fn cause(error: &Error) -> String {
    let sentence = crate::explain::explain(error);
    sentence.split("; ").next().unwrap_or_default().to_owned()
}

/// Why a session did not open. The advice is kept where it is more than to try again.
fn failure_to_open(error: &Error) -> String {
    use wavry_client::Ending::{Closed, RelayBanned};
    match error {
        Error::Ended(Closed | RelayBanned) | Error::Master(_) => cause(error),
        _ => crate::explain::explain(error),
    }
}

#[cfg(test)]
mod tests {
    use wavry_client::LinkError;
    use wavry_protocol::api::Problem;

    use super::*;

    #[test]
    fn a_relay_that_cannot_be_reached_keeps_its_advice() {
        let error = wavry_client::Ending::RelayUnreachable.into();
        assert!(failure_to_open(&error).ends_with("`wavry doctor`"));
        assert_eq!(failure_to_open(&wavry_client::Ending::Closed.into()), "the session was closed");
    }

    #[test]
    fn a_copy_waits_its_turn_where_another_conflict_is_final() {
        let wait = |code: &str| {
            let problem =
                Problem { title: "".into(), status: 409, code: code.into(), detail: "".into() };
            retry_after(&LinkError::Refused { problem, retry_after: None }.into())
        };
        assert_eq!((wait("device_copied"), wait("host_name_taken")), (Some(COPY_BACKOFF), None));
    }
}
