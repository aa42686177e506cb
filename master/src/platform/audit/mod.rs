//! The audit trail. A record is written in the transaction of the change that it describes.

mod area;
mod reading;
mod retention;
mod salts;

use std::fmt::Display;
use std::sync::Arc;

use serde::Deserialize;
use sqlx::Result;
use utoipa::ToSchema;

pub(crate) use self::area::area;
pub(crate) use self::reading::{AuditRecord, OwnEvent, events_of, read_record};
pub(crate) use self::retention::{anonymise, sweep};
pub(crate) use self::salts::{Salts, day, pseudonym};
use crate::base::clock::Clock;
use crate::base::db::{Batch, Tx};
use crate::platform::keys::Keys;
use crate::platform::origin::Origin;

/// Decides how long a record is kept.
#[derive(Debug, Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Class {
    Auth,
    Session,
    Relay,
    Admin,
    Incident,
}

impl Class {
    const ALL: [Self; 5] = [Self::Auth, Self::Session, Self::Relay, Self::Admin, Self::Incident];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Session => "session",
            Self::Relay => "relay",
            Self::Admin => "admin",
            Self::Incident => "incident",
        }
    }
}

/// What writing a record takes: the time, and the key that hides addresses.
pub(crate) struct Audit {
    clock: Clock,
    keys: Arc<Keys>,
}

impl Audit {
    pub(crate) fn new(clock: Clock, keys: Arc<Keys>) -> Self {
        Self { clock, keys }
    }
}

#[must_use]
pub(crate) struct Record {
    class: Class,
    event: &'static str,
    actor: Option<String>,
    subject: Option<String>,
    origin: Option<Origin>,
    detail: Option<String>,
}

impl Record {
    pub(crate) fn new(class: Class, event: &'static str) -> Self {
        Self { class, event, actor: None, subject: None, origin: None, detail: None }
    }

    /// Who did it.
    pub(crate) fn by(self, actor: impl Display) -> Self {
        Self { actor: Some(actor.to_string()), ..self }
    }

    /// What it was done to.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        Self { subject: Some(subject.to_string()), ..self }
    }

    /// Where the request came from. Only its [`pseudonym`] is stored.
    pub(crate) fn from(self, origin: Origin) -> Self {
        Self { origin: Some(origin), ..self }
    }

    pub(crate) fn detail(self, detail: impl Display) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    pub(crate) async fn write(self, audit: &Audit, tx: &mut Tx) -> Result<()> {
        Self::batch(audit, tx, vec![self]).await?.run(tx).await.map(drop)
    }

    /// The statement that writes `records`, to be run in `tx`.
    pub(crate) async fn batch(audit: &Audit, tx: &mut Tx, records: Vec<Self>) -> Result<Batch> {
        let (now, mut rows) = (audit.clock.now(), Vec::new());
        for Self { class, event, actor, subject, origin, detail } in records {
            let source = match origin {
                Some(origin) => {
                    Some(pseudonym(&audit.keys, tx, now, &origin.source().to_string()).await?)
                }
                None => None,
            };
            rows.push((now.as_millis(), class.name(), event, actor, subject, source, detail));
        }
        // Writers take turns, so the numbers are unique and in the order of writing.
        let insert = "INSERT INTO audit (id, at, class, event, actor, subject, source, detail)
            SELECT (SELECT COALESCE(MAX(id), 0) FROM audit) + n, CAST(value->>0 AS BIGINT),
                value->>1, value->>2, value->>3, value->>4, value->>5, value->>6
            FROM batch";
        Batch::new(insert, rows)
    }
}
