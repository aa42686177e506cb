//! Telling the master how each of a session's relays did.

use std::sync::Arc;
use std::time::{Duration, Instant};

use wavry_protocol::Jti;
use wavry_protocol::api::SessionReport;

use crate::Ending;
use crate::account::Account;
use crate::session::{SUSPECT_AFTER, Session, Stats};

/// A session's time on one relay: when it began, and the counts as they stood then.
pub(crate) struct RelayPeriod {
    began: Instant,
    before: Stats,
}

/// A report on the relay that a lease names, not yet sent.
pub(crate) struct PendingReport(Jti, SessionReport);

impl RelayPeriod {
    pub(crate) fn begin(session: &Session) -> Self {
        let began = Instant::now();
        Self { began, before: session.relay_stats(began) }
    }

    /// The report to make now that the session is moving on, or has ended as `ending` says.
    pub(crate) fn pending_report(
        &self,
        session: &Session,
        ending: Option<&Ending>,
    ) -> Option<PendingReport> {
        let mut stats = session.relay_stats(Instant::now());
        stats.bound &= ending.is_some() || !session.relay_is_silent();
        let report = self.report(ending, &stats, session.has_opened());
        report.map(|report| PendingReport(session.jti(), report))
    }

    /// `None` if what happened says nothing of the relay.
    fn report(
        &self,
        ending: Option<&Ending>,
        stats: &Stats,
        opened: bool,
    ) -> Option<SessionReport> {
        let is_relevant = match ending {
            // Either the other device has gone or the relay forwards nothing, so it earns no praise.
            _ if opened && stats.bound && stats.peer_silent_for >= SUSPECT_AFTER => false,
            // The other device may have been unable to reach it.
            None if !opened && stats.bound => false,
            None
            | Some(Ending::RelayUnreachable | Ending::RelayRefused(_) | Ending::PeerUnreachable) => {
                true
            }
            Some(Ending::Closed) => opened,
            Some(_) => false,
        };
        let millis = |rtt: Duration| rtt.as_micros().div_ceil(1000).try_into().unwrap_or(u32::MAX);
        is_relevant.then(|| SessionReport {
            opened,
            broken: opened && !stats.bound,
            seconds: self.began.elapsed().as_secs().try_into().unwrap_or(u32::MAX),
            packets_received: stats.packets_received - self.before.packets_received,
            packets_lost: stats.lost.saturating_sub(self.before.lost),
            rtt_ms: stats.relay_rtt.map_or(0, millis),
        })
    }
}

impl PendingReport {
    /// Whether it says that the relay failed.
    pub(crate) fn is_complaint(&self) -> bool {
        self.1.broken || !self.1.opened
    }

    /// What is left of it once the failure is known to have been this end's own network's.
    pub(crate) fn excused(self) -> Option<Self> {
        self.1.opened.then_some(Self(self.0, SessionReport { broken: false, ..self.1 }))
    }

    /// It is tried once.
    pub(crate) async fn send(self, account: Arc<Account>) {
        let Self(jti, report) = self;
        let (feedback, path) =
            (report.sign(jti, &account.device.signing_key), format!("/v1/leases/{jti}/feedback"));
        let _: Result<(), _> = account.call(|link| link.post(&path).json(&feedback)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relay_answers_only_for_what_it_may_have_done() {
        let period =
            RelayPeriod { began: Instant::now(), before: Stats { lost: 5, ..Stats::default() } };
        let mut stats = Stats { bound: true, packets_received: 80, lost: 20, ..Stats::default() };
        let lost = |ending: Option<Ending>, opened| {
            period.report(ending.as_ref(), &stats, opened).map(|it| it.packets_lost)
        };
        assert_eq!((lost(Some(Ending::Closed), true), lost(None, true)), (Some(15), Some(15)));
        assert_eq!(
            (lost(Some(Ending::Closed), false), lost(Some(Ending::Revoked), true)),
            (None, None)
        );
        assert!(
            lost(Some(Ending::RelayUnreachable), false).is_some() && lost(None, false).is_none()
        );
        stats.peer_silent_for = SUSPECT_AFTER;
        assert!(period.report(Some(&Ending::Closed), &stats, true).is_none());
    }
}
