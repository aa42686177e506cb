//! Bringing a database's tables up to this release.
//!
//! Columns are TEXT or BIGINT, which both databases read alike. Times are milliseconds since 1970.
//! A column named `digest` or `*_digest` holds the SHA-256 of a random secret.

use anyhow::{Result, ensure};
use sqlx::{AnyConnection, Executor, query, query_scalar};

use super::tx::Tx;

/// A database at version N has had the first N. Released ones never change. A table comes after
/// those that it refers to.
const MIGRATIONS: &[&[&str]] = &[
    &[
        include_str!("../../../migrations/0001/core.sql"),
        include_str!("../../../migrations/0001/keys.sql"),
        include_str!("../../../migrations/0001/admins.sql"),
        include_str!("../../../migrations/0001/accounts.sql"),
        include_str!("../../../migrations/0001/rings.sql"),
        include_str!("../../../migrations/0001/fleet.sql"),
        include_str!("../../../migrations/0001/activity.sql"),
        include_str!("../../../migrations/0001/agreements.sql"),
        include_str!("../../../migrations/0001/sessions.sql"),
        include_str!("../../../migrations/0001/evidence.sql"),
        include_str!("../../../migrations/0001/step_up.sql"),
        include_str!("../../../migrations/0001/recovery.sql"),
        include_str!("../../../migrations/0001/audit.sql"),
    ],
    &[
        include_str!("../../../migrations/0002/removals.sql"),
        include_str!("../../../migrations/0002/sharing.sql"),
    ],
    &[include_str!("../../../migrations/0003/fallbacks.sql")],
];

pub(super) const LATEST: usize = MIGRATIONS.len();

/// Brings the tables to `target`, and returns the version that they were at.
pub(super) async fn run(tx: &mut Tx, target: usize) -> Result<usize> {
    tx.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)").await?;
    let held = version(tx).await?;
    for (version, scripts) in (1_i64..).zip(MIGRATIONS).take(target).skip(held) {
        for &script in *scripts {
            tx.execute(script).await?;
        }
        query("INSERT INTO migrations (version) VALUES ($1)")
            .bind(version)
            .execute(&mut **tx)
            .await?;
    }
    Ok(held)
}

pub(super) async fn version(db: &mut AnyConnection) -> Result<usize> {
    let held: i64 =
        query_scalar("SELECT COALESCE(MAX(version), 0) FROM migrations").fetch_one(db).await?;
    let held = usize::try_from(held)?;
    ensure!(
        held <= LATEST,
        "a newer release left it at version {held}, and this one knows up to {LATEST}"
    );
    Ok(held)
}

/// The tables of a database at `version`, in the order that they can be filled.
pub(super) fn tables(version: usize) -> impl Iterator<Item = &'static str> {
    let lines =
        MIGRATIONS.iter().take(version).copied().flatten().flat_map(|script| script.lines());
    lines.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next())
}
