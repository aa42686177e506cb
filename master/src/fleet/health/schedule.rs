//! When each relay is next checked. It is in the database, so each check runs on one replica.

use std::collections::HashMap;
use std::time::Duration;

use sqlx::{AnyConnection, Result, Row, query};
use wavry_protocol::{RelayId, Timestamp};

use crate::base::db::{Columns, Tx};
use crate::base::settings::EvidenceSettings;
use crate::fleet::relays::Relay;
use crate::platform::keys::digest;

/// Between looks at whether an unverified address may be tried again.
const LEAST_VERIFY_WAIT: Duration = Duration::from_secs(2);
const MOST_VERIFY_WAIT: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Check {
    Probe,
    /// A synthetic session through an address that clients are given.
    Session,
    /// Synthetic sessions through the addresses that they are not yet given.
    Verify,
    /// A synthetic session through a TCP address that has lately worked.
    TcpSession,
    /// Synthetic sessions through the TCP addresses that are not known to work.
    TcpVerify,
}

impl Check {
    pub(crate) const ALL: [Self; 5] =
        [Self::Probe, Self::Session, Self::Verify, Self::TcpSession, Self::TcpVerify];

    fn name(self) -> &'static str {
        match self {
            Self::Probe => "probe",
            Self::Session => "session",
            Self::Verify => "verify",
            Self::TcpSession => "tcp_session",
            Self::TcpVerify => "tcp_verify",
        }
    }

    /// `None` if there is nothing to check. When it changes the check is due at once, so it does
    /// not for a volunteer's regular sessions, whose times the volunteer must not choose.
    fn subject(self, relay: &Relay) -> Option<String> {
        let given = || relay.given_addresses().into_iter().map(|(_, given)| given).collect();
        let (addresses, follows_changes) = match self {
            Self::Probe => (given(), false),
            Self::Session => (given(), relay.enrolled),
            Self::Verify => (relay.unverified(), true),
            // A volunteer has the master connect nowhere until it has shown that it is a relay.
            Self::TcpSession | Self::TcpVerify if !relay.is_verified() => return None,
            Self::TcpSession => return relay.advertises_tcp().then(String::new),
            Self::TcpVerify => (relay.unverified_tcp(), true),
        };
        (!addresses.is_empty()).then(|| match follows_changes {
            true => digest(&format!("{} {addresses:?}", relay.advertised().noise_key)),
            false => String::new(),
        })
    }

    fn longest_wait(self, settings: &EvidenceSettings) -> Duration {
        match self {
            Self::Probe => Duration::from_secs(settings.probe_interval_secs.into()),
            Self::Session | Self::TcpSession => {
                2 * Duration::from_secs(settings.synthetic_interval_secs.into())
            }
            Self::Verify | Self::TcpVerify => MOST_VERIFY_WAIT,
        }
    }

    fn wait(self, settings: &EvidenceSettings, subject_age: Duration) -> Duration {
        match self {
            Self::Probe => self.longest_wait(settings),
            // From nothing up, so that a relay that has just been tested is not safe.
            Self::Session | Self::TcpSession => {
                self.longest_wait(settings).mul_f64(fastrand::f64())
            }
            Self::Verify | Self::TcpVerify => {
                (subject_age / 4).clamp(LEAST_VERIFY_WAIT, MOST_VERIFY_WAIT)
            }
        }
    }
}

struct Entry {
    subject: String,
    since: Timestamp,
    due_at: Timestamp,
}

pub(crate) struct Schedule(HashMap<(RelayId, String), Entry>);

/// A check that has fallen due.
pub(crate) struct Due {
    pub(crate) check: Check,
    /// When it was to run; `None` if it never has.
    pub(crate) at: Option<Timestamp>,
    relay: RelayId,
    next: Entry,
}

impl Schedule {
    pub(crate) async fn load(db: &mut AnyConnection) -> Result<Self> {
        let rows = query("SELECT * FROM relay_checks").fetch_all(db).await?;
        let entries = rows.iter().map(|row| {
            let (since, due_at) = (row.time("since")?, row.time("due_at")?);
            let entry = Entry { subject: row.try_get("subject")?, since, due_at };
            Ok(((row.parse("relay_id")?, row.try_get("kind")?), entry))
        });
        entries.collect::<Result<_>>().map(Self)
    }

    pub(crate) fn due(
        &self,
        relay: &Relay,
        check: Check,
        settings: &EvidenceSettings,
        now: Timestamp,
    ) -> Option<Due> {
        let subject = check.subject(relay)?;
        let entry = self.0.get(&(relay.relay_id, check.name().to_owned()));
        let same = entry.filter(|entry| entry.subject == subject);
        // A time too far ahead was set by a wrong clock, or under a longer interval.
        let horizon = now + 2 * check.longest_wait(settings);
        if same.is_some_and(|entry| now < entry.due_at && entry.due_at <= horizon) {
            return None;
        }
        let since = same.map_or(now, |entry| entry.since);
        let next = Entry { subject, since, due_at: now + check.wait(settings, now.since(since)) };
        Some(Due { check, at: entry.map(|entry| entry.due_at), relay: relay.relay_id, next })
    }
}

impl Due {
    /// Whether it is this replica's to run, because no other has taken it since it was read.
    pub(crate) async fn claim(&self, tx: &mut Tx) -> Result<bool> {
        let claimed = query(
            "INSERT INTO relay_checks (relay_id, kind, subject, since, due_at)
             SELECT id, $2, $3, $4, $5 FROM relays WHERE id = $1 ON CONFLICT (relay_id, kind)
             DO UPDATE SET subject = $3, since = $4, due_at = $5 WHERE relay_checks.due_at = $6",
        )
        .bind(self.relay.to_string())
        .bind(self.check.name())
        .bind(self.next.subject.as_str())
        .bind(self.next.since.as_millis())
        .bind(self.next.due_at.as_millis())
        .bind(self.at.map_or(-1, Timestamp::as_millis))
        .execute(&mut **tx)
        .await?;
        Ok(claimed.rows_affected() == 1)
    }
}
