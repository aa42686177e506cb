//! Looking after SQLite's write-ahead log.

use std::convert::Infallible;
use std::time::Duration;

use sqlx::{Executor, Row};
use tokio::sync::{Mutex, Notify};

use super::Db;

/// The writer copies the log into the database itself only at 64 MB, when little is left to copy.
/// A statement that writes many rows keeps a journal of its own, in a file unless told.
pub(super) const WRITER_SETTINGS: &str =
    "PRAGMA wal_autocheckpoint = 16000; PRAGMA temp_store = MEMORY";
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Wal {
    pub(super) grown: Notify,
    /// SQLite refuses a second checkpoint, and does not wait for the first.
    checkpoint: Mutex<()>,
}

impl Db {
    /// Copies what is committed into the database, beside the writer, so that no change waits for it.
    pub(crate) async fn run_checkpoints(&self) -> Infallible {
        loop {
            self.publisher.wal.grown.notified().await;
            tokio::time::sleep(INTERVAL).await;
            let _turn = self.publisher.wal.checkpoint.lock().await;
            // After a failure the log only grows, until the writer meets the error and reports it.
            if let Ok(mut db) = self.read().await {
                let _ = db.execute("PRAGMA wal_checkpoint(PASSIVE)").await;
            }
        }
    }

    /// Empties the log, which holds earlier versions of rows. Returns false if a reader was in the way.
    pub(crate) async fn truncate_wal(&self) -> sqlx::Result<bool> {
        if self.is_shared() {
            return Ok(true);
        }
        let _turn = self.publisher.wal.checkpoint.lock().await;
        let outcome = self.writer.fetch_one("PRAGMA wal_checkpoint(TRUNCATE)").await?;
        Ok(outcome.try_get::<i64, _>("busy")? == 0)
    }
}
