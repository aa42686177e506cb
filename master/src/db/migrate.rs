//! Bringing a database's tables up to this release.

use anyhow::{Result, ensure};
use sqlx::{Executor, query, query_scalar};

use super::Db;

/// A database at version N has had the first N. Released ones never change.
const MIGRATIONS: &[&str] = &[include_str!("../../migrations/0001_initial.sql")];

pub(super) async fn run(db: &Db) -> Result<()> {
    let mut tx = db.write().await?;
    tx.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").await?;
    let held: i64 = query_scalar("SELECT COALESCE(MAX(version), 0) FROM migrations")
        .fetch_one(&mut *tx)
        .await?;
    ensure!(
        held <= MIGRATIONS.len() as i64,
        "a newer release left it at version {held}, and this one knows up to {}",
        MIGRATIONS.len()
    );
    for (version, &script) in (1..).zip(MIGRATIONS).filter(|&(version, _)| version > held) {
        tx.execute(script).await?;
        query("INSERT INTO migrations (version) VALUES ($1)")
            .bind::<i64>(version)
            .execute(&mut *tx)
            .await?;
    }
    Ok(tx.commit().await?)
}
