//! Finding out that a database is unsound before a user does.

use anyhow::{Context, ensure};
use sqlx::{query, query_scalar};
use wavry_protocol::Timestamp;

use super::Db;

impl Db {
    /// Reads all of an SQLite file, since a damaged index could hide a ban and raise no error.
    pub(crate) async fn check_pages(&self) -> anyhow::Result<()> {
        const DAMAGED: &str = "the database is damaged; restore it from a backup";
        if !self.is_shared() {
            let check = query_scalar("PRAGMA quick_check(1)");
            let verdict: String =
                check.fetch_one(&mut *self.read().await?).await.context(DAMAGED)?;
            ensure!(verdict == "ok", "{DAMAGED}: {}", verdict.replace('\n', " "));
        }
        Ok(())
    }

    /// A full disk or a standby server still answers reads, but no lease could be issued.
    pub(crate) async fn check_writes(&self, now: Timestamp) -> sqlx::Result<()> {
        let write = query(
            "INSERT INTO jobs (name, ran_at) VALUES ('write_check', $1)
             ON CONFLICT (name) DO UPDATE SET ran_at = $1",
        );
        write.bind(now.as_millis()).execute(&mut **self.write_one().await?).await.map(drop)
    }
}
