//! Reading records, and a user's own part of the trail.

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use utoipa::ToSchema;
use wavry_protocol::{Timestamp, UserId};

use super::Class;
use crate::base::db::Columns;

/// A record of the audit trail.
#[derive(Serialize, ToSchema)]
pub(crate) struct AuditRecord {
    /// Its number.
    pub(crate) id: String,
    /// When it was written.
    pub(crate) at: Timestamp,
    /// `auth`, `session`, `relay`, `admin` or `incident`.
    class: String,
    /// What happened.
    event: String,
    /// Who did it.
    actor: Option<String>,
    /// What it was done to.
    subject: Option<String>,
    /// That day's keyed hash of the caller's address, for as long as it is kept.
    address: Option<String>,
    /// A failure's reason, or other particulars.
    detail: Option<String>,
}

/// Something that an account did, or that was done to it.
#[derive(Serialize, ToSchema)]
pub(crate) struct OwnEvent {
    /// When.
    at: Timestamp,
    /// What.
    event: String,
    /// A failure's reason, or other particulars. An admin's notes are left out.
    detail: Option<String>,
}

pub(crate) async fn events_of(
    db: &mut AnyConnection,
    user: UserId,
    limit: i64,
) -> sqlx::Result<Vec<OwnEvent>> {
    let rows = query(
        "SELECT * FROM audit WHERE actor = $1 OR subject = $1 ORDER BY at DESC, id DESC LIMIT $2",
    )
    .bind(user.to_string())
    .bind(limit)
    .fetch_all(db)
    .await?;
    let own = |AuditRecord { at, class, event, detail, .. }| OwnEvent {
        at,
        event,
        detail: detail.filter(|_| class == Class::Auth.name()),
    };
    rows.iter().map(|row| read_record(row).map(own)).collect()
}

pub(crate) fn read_record(row: &AnyRow) -> sqlx::Result<AuditRecord> {
    Ok(AuditRecord {
        id: row.count("id")?.to_string(),
        at: row.time("at")?,
        class: row.try_get("class")?,
        event: row.try_get("event")?,
        actor: row.try_get("actor")?,
        subject: row.try_get("subject")?,
        address: row.try_get("source")?,
        detail: row.try_get("detail")?,
    })
}
