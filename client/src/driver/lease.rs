//! A session's dealings with the master.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use wavry_link::Backoff;
use wavry_protocol::api::{Grant, Peer, Renew, RoundTrip, WithFallbacks};
use wavry_protocol::{Jti, RelayId};

use super::{Contact, Driver};
use crate::account::{Account, retry_after};
use crate::feedback::{PendingReport, RelayPeriod};
use crate::session::Session;
use crate::signalling::Route;
use crate::{Ending, Error};

const MAX_ROUND_TRIPS: usize = 32;
const TRUST_CHECK: Duration = Duration::from_secs(5);
/// How long a complaint waits, in case the relay turns out not to have been at fault.
const COMPLAINT_DELAY: Duration = Duration::from_secs(2);

/// Who is at the other end, and this end's name if it is the host.
pub(crate) struct Parties {
    pub(crate) host_name: Option<Arc<str>>,
    pub(crate) peer: Peer,
}

impl Parties {
    /// It goes by this device's own files, since a master that was broken into would not say.
    async fn distrusted(&self, account: &Account) {
        while account.still_trusts(self.host_name.as_deref(), &self.peer).await {
            sleep(TRUST_CHECK).await;
        }
    }
}

/// Keeps the session in leases until it ends, then tells the master that it has.
pub(crate) async fn keep_lease(
    driver: Arc<Driver>,
    account: Arc<Account>,
    mut route: Route,
    parties: Parties,
) {
    let mut period = driver.read(RelayPeriod::begin);
    let (ending, master_knows) = tokio::select! {
        ending = driver.ended() => (ending, false),
        ending = renewals(&driver, &account, &mut route, &mut period) => {
            driver.update(|session, now| session.end(now, ending.clone()));
            (ending, true)
    }
    () = parties.distrusted(&account) => {
        driver.update(|session, now| session.end(now, Ending::Distrusted));
        (Ending::Distrusted, false)
    }
    };
    note_round_trip(&driver, &account);
    if !master_knows {
        let path = format!("/v1/leases/{}", driver.read(|session| session.jti()));
        // If the master does not hear, the lease runs out.
        let _: Result<(), _> = account.call(|link| link.delete(&path)).await;
    }
    if let Some(pending_report) =
        driver.read(|session| period.pending_report(session, Some(&ending)))
    {
        pending_report.send(account).await;
    }
}

/// Returns when the master says that the session is over.
async fn renewals(
    driver: &Arc<Driver>,
    account: &Arc<Account>,
    route: &mut Route,
    period: &mut RelayPeriod,
) -> Ending {
    loop {
        let update = tokio::select! {
            update = renew_when_wanted(driver, account) => update,
            () = route.told_to_move.notified() => {
                driver.update(Session::hurry);
                continue;
            }
            Ok(()) = route.update.changed() => match route.update.borrow_and_update().clone() {
                Some(update) => update,
                None => continue,
            },
        };
        match update {
            Ok(grant) => {
                *driver.renewal_error() = None;
                // If the name does not resolve just now, the session keeps the addresses it has.
                let (contact, grant) = (Contact::of(&grant), grant.inner);
                let addresses = contact.resolve_promptly(account).await.unwrap_or_default();
                driver.update(|session, now| {
                    let (relay, pending_report) =
                        (session.relay_id(), period.pending_report(session, None));
                    session.renew_with_tcp(now, &grant, addresses, contact.has_tcp());
                    if session.jti() == grant.jti {
                        driver.contact.send_if_modified(|known| {
                            std::mem::replace(known, contact.clone()) != contact
                        });
                    }
                    if session.relay_id() != relay {
                        *period = RelayPeriod::begin(session);
                        if let Some(pending_report) = pending_report {
                            tokio::spawn(report_move(
                                driver.clone(),
                                account.clone(),
                                pending_report,
                            ));
                        }
                    }
                });
            }
            Err(ending) => return ending,
        }
    }
}

async fn report_move(driver: Arc<Driver>, account: Arc<Account>, report: PendingReport) {
    let mut report = Some(report);
    if report.as_ref().is_some_and(PendingReport::is_complaint) {
        sleep(COMPLAINT_DELAY).await;
        if driver.read(Session::last_relay_is_blameless) {
            report = report.and_then(PendingReport::excused);
        }
    }
    if let Some(report) = report {
        report.send(account).await;
    }
}

async fn renew_when_wanted(
    driver: &Driver,
    account: &Arc<Account>,
) -> Result<WithFallbacks<Grant>, Ending> {
    let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(10));
    loop {
        let wanted = |session: &mut Session| {
            session
                .wants_lease()
                .then(|| (session.jti(), session.wants_to_leave(), session.needs_tcp()))
        };
        let (jti, leave, tcp) = driver.wait_on(&driver.state_changed, wanted).await;
        note_round_trip(driver, account);
        let withdrawn = |session: &mut Session| (!session.wants_lease()).then_some(());
        let error = tokio::select! {
            outcome = renew(account, jti, leave, tcp) => match outcome {
                Ok(grant) => return Ok(grant),
                Err(error) => error,
            },
            () = driver.wait_on(&driver.state_changed, withdrawn) => continue,
        };
        let Some(pause) = retry_after(&error) else {
            return Err(match (error.code(), &error) {
                (Some("lease_revoked"), _) => Ending::Revoked,
                (Some("relay_banned"), _) => Ending::RelayBanned,
                // The master forgets a session after two days, which a laptop can sleep through.
                (Some("session_ended" | "unknown_lease"), _) => Ending::Closed,
                (_, Error::Master(error)) => Ending::NotRenewed(error.clone()),
                _ => Ending::LoggedOut,
            });
        };
        *driver.renewal_error() = Some(error.into());
        tokio::select! {
            () = backoff.wait(pause) => {}
            () = driver.wait_on(&driver.state_changed, withdrawn) => *driver.renewal_error() = None,
        }
    }
}

/// Keeps what this session has measured, for the master's next choice of a relay.
fn note_round_trip(driver: &Driver, account: &Account) {
    let (relay_id, stats) =
        driver.read(|session| (session.relay_id(), session.stats(Instant::now())));
    if let Some(rtt) = stats.relay_rtt.filter(|_| stats.bound) {
        let round_trips = &mut account.vantage().round_trips;
        round_trips.retain(|known| known.relay_id != relay_id);
        round_trips.insert(
            0,
            RoundTrip { relay_id, ms: u32::try_from(rtt.as_millis()).unwrap_or(u32::MAX) },
        );
        round_trips.truncate(MAX_ROUND_TRIPS);
    }
}

pub(crate) async fn renew(
    account: &Arc<Account>,
    jti: Jti,
    leave: Option<RelayId>,
    needs_tcp: bool,
) -> Result<WithFallbacks<Grant>, Error> {
    let request = Renew { leave, vantage: account.vantage().clone() };
    let path = format!("/v1/leases/{jti}/renew{}", if needs_tcp { "?tcp=true" } else { "" });
    account.call(|link| link.post(&path).json(&request)).await
}
