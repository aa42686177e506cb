//! One statement for many rows.

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Result, query};

use super::row::to_json;

/// A statement that has its rows as the table `batch`, whose `n` counts from 1 and whose `value` is
/// the row in JSON. They travel as one parameter, so one prepared statement serves any number.
///
/// SQLite cannot parse an `ON CONFLICT` straight after `FROM batch`; put `WHERE true` between them.
#[must_use]
pub(crate) struct Batch {
    statement: &'static str,
    rows: String,
}

impl Batch {
    pub(crate) fn new(statement: &'static str, rows: Vec<impl Serialize>) -> Result<Self> {
        Ok(Self { statement, rows: to_json(&rows)? })
    }

    pub(crate) async fn run(self, db: &mut AnyConnection) -> Result<Vec<AnyRow>> {
        let statement = AssertSqlSafe(self.text(db, 1));
        query(statement).bind(self.rows).fetch_all(db).await
    }

    /// Runs writes to different tables, in one round trip on PostgreSQL. There none sees another's
    /// rows, except through a foreign key.
    pub(crate) async fn run_together(db: &mut AnyConnection, writes: Vec<Self>) -> Result<()> {
        if is_sqlite(db) {
            for write in writes {
                write.run(db).await?;
            }
            return Ok(());
        }
        let parts: Vec<_> = (1..)
            .zip(&writes)
            .map(|(n, it)| format!("write_{n} AS ({})", it.text(db, n)))
            .collect();
        let all = query(AssertSqlSafe(format!("WITH {} SELECT 1", parts.join(", "))));
        writes.into_iter().fold(all, |all, write| all.bind(write.rows)).execute(db).await.map(drop)
    }

    fn text(&self, db: &AnyConnection, parameter: usize) -> String {
        let table = match is_sqlite(db) {
            true => format!("SELECT key + 1 AS n, value FROM json_each(${parameter})"),
            false => format!(
                "SELECT n, value FROM jsonb_array_elements(CAST(${parameter} AS jsonb))
                 WITH ORDINALITY AS given (value, n)"
            ),
        };
        format!("WITH batch AS ({table}) {}", self.statement)
    }
}

fn is_sqlite(db: &AnyConnection) -> bool {
    db.backend_name() == "SQLite"
}
