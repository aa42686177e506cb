//! Finding out that a database is unsound before a user does.

use anyhow::{Context, anyhow, ensure};
use sqlx::{query, query_scalar};
use wavry_protocol::Timestamp;

use super::Db;
use super::location::Location;
use crate::base::bus::Bus;
use crate::base::settings::Settings;

const ADVICE: &str = "check --data-dir and --database-url";

impl Db {
    /// Refuses a damaged database before anything is written to it, and, with `if_unused` as the
    /// reason, one that no master has used.
    pub(crate) async fn inspect(
        settings: &Settings,
        if_unused: Option<String>,
    ) -> anyhow::Result<()> {
        if let Some(reason) = &if_unused {
            Self::check_file(settings).context(reason.clone())?;
        }
        let db = Self::connect(settings, Bus::default()).await?;
        let verdict = match (db.check_pages().await, if_unused) {
            (Ok(()), Some(reason)) => db.check_used().await.context(reason),
            (verdict, _) => verdict,
        };
        db.close().await;
        verdict
    }

    /// Connects to a database that a master has used, and makes no file or table in any other.
    pub(crate) async fn connect_existing(settings: &Settings) -> anyhow::Result<Self> {
        Self::check_file(settings)?;
        let db = Self::connect(settings, Bus::default()).await?;
        if let Err(error) = db.check_used().await {
            db.close().await;
            return Err(error);
        }
        Ok(db)
    }

    fn check_file(settings: &Settings) -> anyhow::Result<()> {
        if let Location::Sqlite(path) = Location::of(settings)? {
            ensure!(path.exists(), "there is no database at {}; {ADVICE}", path.display());
        }
        Ok(())
    }

    async fn check_used(&self) -> anyhow::Result<()> {
        let root_key = query("SELECT value FROM facts WHERE name = 'root_key'");
        root_key.fetch_one(&mut *self.read().await?).await.map(drop).map_err(|error| {
            anyhow!("no master has used this database, or it is damaged ({error}); {ADVICE}")
        })
    }

    /// Checks the structure of every page of an SQLite file. It does not compare indexes with rows.
    async fn check_pages(&self) -> anyhow::Result<()> {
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
