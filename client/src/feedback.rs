//! Telling the master how a session's relay did.

use std::sync::Arc;
use std::time::{Duration, Instant};

use wavry_protocol::RelayId;
use wavry_protocol::api::SessionReport;

use crate::Ending;
use crate::account::Account;
use crate::driver::Driver;
use crate::session::{Session, Stats};

/// Where and when a session began.
pub(crate) struct Outset {
    relay: RelayId,
    at: Instant,
}

impl Outset {
    pub(crate) fn of(session: &Session) -> Self {
        Self { relay: session.relay_id(), at: Instant::now() }
    }

    /// Sends the report on a session that has ended, if there is one to make. It is tried once.
    pub(crate) async fn report(&self, driver: &Driver, account: &Arc<Account>, ending: &Ending) {
        let (jti, report) = driver.read(|session| {
            let (stats, moved) = (session.stats(Instant::now()), session.relay_id() != self.relay);
            (session.jti(), report(ending, &stats, session.has_opened(), moved, self.at.elapsed()))
        });
        let Some(report) = report else { return };
        let feedback = report.sign(jti, &account.device.signing_key);
        let path = format!("/v1/leases/{jti}/feedback");
        let _: Result<(), _> = account
            .authorised(|token| account.link.post(&path).bearer(&token).json(&feedback).send())
            .await;
    }
}

/// `None` if the way that the session ended says nothing of its relay.
fn report(
    ending: &Ending,
    stats: &Stats,
    opened: bool,
    moved: bool,
    length: Duration,
) -> Option<SessionReport> {
    let telling = match ending {
        Ending::Closed => opened,
        Ending::RelayUnreachable | Ending::RelayRefused(_) | Ending::PeerUnreachable => true,
        _ => false,
    };
    // The counts span every relay used, and the last must not answer for the one that was left.
    let count = |packets| if moved { 0 } else { packets };
    let millis = |rtt: Duration| rtt.as_micros().div_ceil(1000).try_into().unwrap_or(u32::MAX);
    telling.then(|| SessionReport {
        opened,
        broken: opened && !stats.bound,
        seconds: length.as_secs().try_into().unwrap_or(u32::MAX),
        packets_received: count(stats.packets_received),
        packets_lost: count(stats.lost),
        rtt_ms: stats.relay_rtt.map_or(0, millis),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relay_answers_only_for_what_it_may_have_done() {
        let stats = Stats { bound: true, packets_received: 80, lost: 20, ..Stats::default() };
        let lost = |ending, opened, moved| {
            report(&ending, &stats, opened, moved, Duration::ZERO).map(|it| it.packets_lost)
        };
        assert_eq!(lost(Ending::Closed, true, false), Some(20));
        assert_eq!(lost(Ending::Closed, true, true), Some(0));
        assert_eq!(lost(Ending::Closed, false, false), None);
        assert_eq!(lost(Ending::Revoked, true, false), None);
        assert!(lost(Ending::RelayUnreachable, false, false).is_some());
    }
}
