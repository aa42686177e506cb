//! A session's dealings with the master.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use wavry_link::Backoff;
use wavry_protocol::api::{Grant, Peer, Renew, RoundTrip};
use wavry_protocol::{Jti, RelayId};

use super::Driver;
use crate::account::{Account, retry_after};
use crate::feedback::RelayPeriod;
use crate::session::{MAX_ADDRESSES, Session};
use crate::signalling::Route;
use crate::{Ending, Error};

const MAX_ROUND_TRIPS: usize = 32;
const TRUST_CHECK: Duration = Duration::from_secs(5);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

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
    driver: &Driver,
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
                let addresses = resolve(account, &grant).await.unwrap_or_default();
                driver.update(|session, now| {
                    let (relay, pending_report) =
                        (session.relay_id(), period.pending_report(session, None));
                    session.renew(now, &grant, addresses);
                    if session.relay_id() != relay {
                        *period = RelayPeriod::begin(session);
                        if let Some(pending_report) = pending_report {
                            tokio::spawn(pending_report.send(account.clone()));
                        }
                    }
                });
            }
            Err(ending) => return ending,
        }
    }
}

async fn renew_when_wanted(driver: &Driver, account: &Arc<Account>) -> Result<Grant, Ending> {
    let mut backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(10));
    loop {
        let wanted = |session: &mut Session| {
            session.wants_lease().then(|| (session.jti(), session.wants_to_leave()))
        };
        let (jti, leave) = driver.wait_on(&driver.state_changed, wanted).await;
        note_round_trip(driver, account);
        let error = match renew(account, jti, leave).await {
            Ok(grant) => return Ok(grant),
            Err(error) => error,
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
        sleep(pause + backoff.delay()).await;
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
) -> Result<Grant, Error> {
    let request = Renew { leave, vantage: account.vantage().clone() };
    let path = format!("/v1/leases/{jti}/renew");
    account.call(|link| link.post(&path).json(&request)).await
}

/// The relay's addresses. It is an error only if none of them resolves.
pub(crate) async fn resolve(account: &Account, grant: &Grant) -> io::Result<Vec<SocketAddr>> {
    let mut found = Vec::new();
    for address in grant.relay.addresses.iter().take(MAX_ADDRESSES) {
        let host = if address.starts_with(':') { account.link.url().host() } else { "" };
        if let Ok(Ok(addresses)) =
            timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(format!("{host}{address}"))).await
        {
            found.extend(addresses);
        }
    }
    if found.is_empty() {
        return Err(io::Error::other(format!(
            "cannot resolve the relay's address {:?}",
            grant.relay.addresses
        )));
    }
    Ok(found)
}
