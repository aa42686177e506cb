//! Reading the trail: all of it for an admin, and a user's own part.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row, query};
use utoipa::{IntoParams, ToSchema};
use wavry_protocol::{Timestamp, UserId};

use super::{Class, Position};
use crate::admin::Admin;
use crate::app::App;
use crate::db::Columns;
use crate::http::{Page, Paging, Params, Refusal};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct AuditFilter {
    /// Only this class.
    #[param(inline)]
    class: Option<Class>,
    /// Only this event, such as `login_failure`.
    event: Option<String>,
    /// Only what this user or admin did.
    actor: Option<String>,
    /// Only what was done to this.
    subject: Option<String>,
    /// Only from this time on.
    since: Option<Timestamp>,
    /// Only before this time.
    until: Option<Timestamp>,
}

/// A record of the audit trail.
#[derive(Serialize, ToSchema)]
pub(super) struct AuditRecord {
    /// Its number.
    id: String,
    /// When it was written.
    at: Timestamp,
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

/// List audit records, newest first.
#[utoipa::path(get, path = "/v1/admin/audit", security(("admin" = [])), params(AuditFilter, Paging),
    responses((status = 200, description = "A page of records", body = Page<AuditRecord>)))]
pub(super) async fn list_audit(
    State(app): State<Arc<App>>,
    _: Admin,
    Params(filter): Params<AuditFilter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AuditRecord>>, Refusal> {
    let before = Position::<i64>::parse(paging.cursor())?;
    // Only the conditions that apply are in the statement, so that each can use its index.
    let wanted: Vec<_> = [
        ("class", filter.class.map(|class| class.name().to_owned())),
        ("event", filter.event),
        ("actor", filter.actor),
        ("subject", filter.subject),
    ]
    .into_iter()
    .filter_map(|(column, value)| Some((column, value?)))
    .collect();
    let conditions: String =
        wanted.iter().zip(6..).map(|((column, _), n)| format!(" AND {column} = ${n}")).collect();
    let mut select = query(AssertSqlSafe(format!(
        "SELECT * FROM audit WHERE (at, id) < ($1, $2) AND at >= $3 AND at < $4{conditions}
         ORDER BY at DESC, id DESC LIMIT $5"
    )))
    .bind(before.at)
    .bind(before.id)
    .bind(filter.since.map_or(0, Timestamp::as_millis))
    .bind(filter.until.map_or(i64::MAX, Timestamp::as_millis))
    .bind(paging.rows());
    for (_, value) in wanted {
        select = select.bind(value);
    }
    let rows = select.fetch_all(&mut *app.db.read().await?).await?;
    let records = rows.iter().map(read).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(records, |record| Position::cursor(record.at, &record.id))))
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
    rows.iter().map(|row| read(row).map(own)).collect()
}

fn read(row: &AnyRow) -> sqlx::Result<AuditRecord> {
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
