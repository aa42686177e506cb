//! One statement for many rows.

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Result, query};

use super::row::to_json;

const SQLITE: &str = "SELECT key + 1 AS n, value FROM json_each($1)";
const POSTGRES: &str = "SELECT n, value
    FROM jsonb_array_elements(CAST($1 AS jsonb)) WITH ORDINALITY AS given (value, n)";

/// Runs `statement` with `rows` as the table `batch`, whose `n` counts from 1 and whose `value` is
/// the row in JSON. They travel as one parameter, so one prepared statement serves any number.
///
/// SQLite cannot parse an `ON CONFLICT` straight after `FROM batch`; put `WHERE true` between them.
pub(crate) async fn batch(
    db: &mut AnyConnection,
    statement: &'static str,
    rows: Vec<impl Serialize>,
) -> Result<Vec<AnyRow>> {
    let table = if db.backend_name() == "SQLite" { SQLITE } else { POSTGRES };
    let statement = AssertSqlSafe(format!("WITH batch AS ({table}) {statement}"));
    query(statement).bind(to_json(&rows)?).fetch_all(db).await
}
