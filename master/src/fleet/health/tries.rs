//! Keeping the master from being turned on a stranger: an address gets a few packets, ever more
//! seldom, until a session through it has shown that the relay holds it.
//!
//! The count is kept for each relay, so that none can use up the tries of another's address, and
//! for UDP and TCP apart.

use std::net::SocketAddr;
use std::time::Duration;

use sqlx::{AnyConnection, Result, query};
use wavry_protocol::{RelayId, Timestamp};

use super::addresses::Port;
use crate::base::clock::DAY;
use crate::base::db::{Columns, Tx};
use crate::platform::core::Core;
use crate::platform::shared_limits;

/// How long an address is remembered after its last try.
pub(super) const MEMORY: Duration = Duration::from_secs(30 * DAY.as_secs());
/// The wait after each try. An address that has never worked gets no more after the last.
const WAITS_SECS: [u64; 4] = [5, 30, 600, 4 * 3600];
/// These stop a relay that keeps naming new ports or hosts.
const PER_HOST_A_DAY: u32 = 10;
const PER_RELAY_A_DAY: u32 = 40;

/// How the names of a port's counts begin, and its address.
fn parts(port: Port) -> (&'static str, SocketAddr) {
    match port {
        Port::Udp(to) => ("", to),
        Port::Tcp(to) => ("tcp ", to),
    }
}

fn stored_name(port: Port) -> String {
    let (kind, to) = parts(port);
    format!("{kind}{to}")
}

/// What has come of sending to one address on one relay's word.
#[derive(Default)]
pub(super) struct History {
    tries: usize,
    tried_at: Option<Timestamp>,
    worked_at: Option<Timestamp>,
}

impl History {
    pub(super) async fn of(db: &mut AnyConnection, relay: RelayId, to: Port) -> Result<Self> {
        let row = query("SELECT * FROM tried_addresses WHERE relay_id = $1 AND address = $2");
        let row = row.bind(relay.to_string()).bind(stored_name(to)).fetch_optional(db).await?;
        row.map_or(Ok(Self::default()), |row| {
            Ok(Self {
                tries: row.count("tries")? as usize,
                tried_at: Some(row.time("tried_at")?),
                worked_at: Some(row.time("worked_at")?).filter(|at| at.as_millis() > 0),
            })
        })
    }

    pub(super) fn has_worked(&self) -> bool {
        self.worked_at.is_some()
    }

    /// Whether the master may send there without counting.
    pub(super) fn is_held(&self, now: Timestamp) -> bool {
        self.worked_at.is_some_and(|at| now < at + DAY)
    }

    fn allows_try(&self, now: Timestamp) -> bool {
        let (Some(tried_at), Some(last)) = (self.tried_at, self.tries.checked_sub(1)) else {
            return true;
        };
        let wait = WAITS_SECS.get(last).or(WAITS_SECS.last().filter(|_| self.has_worked()));
        wait.is_some_and(|&wait| now >= tried_at + Duration::from_secs(wait))
    }
}

/// Takes a try at `to`, if one is due. It is counted before anything is sent, so that neither a
/// crash nor another replica adds to the tries.
pub(super) async fn take(core: &Core, relay: RelayId, to: Port) -> Result<bool> {
    let now = core.clock.now();
    // A first look, so that an address that must wait does not queue for the write lock.
    if !History::of(&mut *core.db.read().await?, relay, to).await?.allows_try(now) {
        return Ok(false);
    }
    let (kind, address) = parts(to);
    let mut tx = core.db.write().await?;
    if !History::of(&mut tx, relay, to).await?.allows_try(now)
        || !shared_limits::take_daily(
            &core.clock,
            &core.keys,
            &mut tx,
            &format!("{kind}tries {relay} {}", address.ip()),
            PER_HOST_A_DAY,
        )
        .await?
        || !shared_limits::take_daily(
            &core.clock,
            &core.keys,
            &mut tx,
            &format!("{kind}tries {relay}"),
            PER_RELAY_A_DAY,
        )
        .await?
    {
        return Ok(false);
    }
    query(
        "INSERT INTO tried_addresses (relay_id, address, tries, tried_at, worked_at)
         VALUES ($1, $2, 1, $3, 0) ON CONFLICT (relay_id, address)
         DO UPDATE SET tries = tried_addresses.tries + 1, tried_at = $3",
    )
    .bind(relay.to_string())
    .bind(stored_name(to))
    .bind(now.as_millis())
    .execute(&mut *tx)
    .await?;
    tx.commit().await.map(|()| true)
}

pub(super) async fn note_worked(
    tx: &mut Tx,
    relay: RelayId,
    to: Port,
    now: Timestamp,
) -> Result<()> {
    query(
        "UPDATE tried_addresses SET tries = 0, tried_at = $3, worked_at = $3
         WHERE relay_id = $1 AND address = $2",
    )
    .bind(relay.to_string())
    .bind(stored_name(to))
    .bind(now.as_millis())
    .execute(&mut **tx)
    .await
    .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tries_in_a_week(worked_at: Option<Timestamp>) -> usize {
        let mut history = History { worked_at, ..History::default() };
        for now in (0..7 * 86_400).map(|second| Timestamp::from_millis(second * 1000)) {
            if history.allows_try(now) {
                (history.tries, history.tried_at) = (history.tries + 1, Some(now));
            }
        }
        history.tries
    }

    #[test]
    fn only_an_address_that_once_worked_is_tried_more_than_five_times() {
        assert_eq!(tries_in_a_week(None), 5);
        assert_eq!(tries_in_a_week(Some(Timestamp::from_millis(1))), 3 + 7 * 6);
    }
}
