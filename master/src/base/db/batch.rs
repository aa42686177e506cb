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
        let statement = AssertSqlSafe(format!("WITH {}", self.text(db, 1)));
        query(statement).bind(self.rows).fetch_all(db).await
    }

    /// Runs statements in one round trip on PostgreSQL. All but the last are writes to different
    /// tables, since there none sees another's rows except through a foreign key.
    pub(super) async fn run_together(db: &mut AnyConnection, all: Vec<Self>) -> Result<()> {
        if is_sqlite(db) || all.len() < 2 {
            for one in all {
                one.run(db).await?;
            }
            return Ok(());
        }
        let part = |(n, one): (usize, &Self)| match n < all.len() {
            true => format!("write_{n} AS (WITH {})", one.text(db, n)),
            false => one.text(db, n),
        };
        let parts: Vec<_> = (1..).zip(&all).map(part).collect();
        let whole = query(AssertSqlSafe(format!("WITH {}", parts.join(", "))));
        all.into_iter().fold(whole, |whole, one| whole.bind(one.rows)).execute(db).await.map(drop)
    }

    /// The statement, as it follows `WITH`.
    fn text(&self, db: &AnyConnection, parameter: usize) -> String {
        let table = match is_sqlite(db) {
            true => format!("SELECT key + 1 AS n, value FROM json_each(${parameter})"),
            false => format!(
                "SELECT n, value FROM jsonb_array_elements(CAST(${parameter} AS jsonb))
                 WITH ORDINALITY AS given (value, n)"
            ),
        };
        format!("batch AS ({table}) {}", self.statement)
    }
}

fn is_sqlite(db: &AnyConnection) -> bool {
    db.backend_name() == "SQLite"
}
