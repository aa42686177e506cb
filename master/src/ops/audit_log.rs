//! The admin's view of the audit trail.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRef, State};
use serde::Deserialize;
use sqlx::{AssertSqlSafe, query};
use utoipa::IntoParams;
use utoipa_axum::routes;
use wavry_protocol::Timestamp;

use crate::auth::admins::Admin;
use crate::base::error::ApiError;
use crate::platform::audit::{self, AuditRecord, Class};
use crate::platform::core::Core;
use crate::platform::http::{Page, Paging, Params, Position, RouterState, Routes};

pub(crate) fn routes<S: RouterState>() -> Routes<S>
where
    Arc<Core>: FromRef<S>,
{
    Routes::new().routes(routes!(list_audit))
}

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

/// List audit records, newest first.
#[utoipa::path(get, path = "/v1/admin/audit", security(("admin" = [])), params(AuditFilter, Paging),
    responses((status = 200, description = "A page of records", body = Page<AuditRecord>)))]
pub(super) async fn list_audit(
    State(core): State<Arc<Core>>,
    _: Admin,
    Params(filter): Params<AuditFilter>,
    Params(paging): Params<Paging>,
) -> Result<Json<Page<AuditRecord>>, ApiError> {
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
    let rows = select.fetch_all(&mut *core.db.read().await?).await?;
    let records = rows.iter().map(audit::read_record).collect::<Result<_, _>>()?;
    Ok(Json(paging.page(records, |record| Position::cursor(record.at, &record.id))))
}
