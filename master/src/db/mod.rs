//! The database. What is peculiar to SQLite is in this file; every query elsewhere is SQL that
//! PostgreSQL reads too.

mod migrate;
mod row;

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use sqlx::any::AnyPoolOptions;
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, Executor, Transaction};

pub(crate) use self::row::{Columns, to_json};
use crate::bus::{Bus, Event, Topic};

const READERS: u32 = 4;
const WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Db {
    readers: AnyPool,
    /// SQLite has one writer at a time. Waiting for a single connection is fair; its own lock
    /// has the waiters poll.
    writer: AnyPool,
    bus: Bus,
}

impl Db {
    /// Opens the file, making it if need be, and brings its tables up to date.
    pub(crate) async fn open(path: &Path, bus: Bus) -> anyhow::Result<Self> {
        let open = async {
            // SQLite would make it readable by all. Its other files copy this one's mode.
            File::options().create(true).append(true).mode(0o600).open(path)?;
            let url = url::Url::from_file_path(path.canonicalize()?)
                .map_err(|()| anyhow!("its path cannot be written as a URL"))?;
            let url = format!("sqlite://{}", url.path());
            sqlx::any::install_default_drivers();
            let pool = |size| AnyPoolOptions::new().max_connections(size).acquire_timeout(WAIT);
            let writer = pool(1).connect(&url).await?;
            writer.execute("PRAGMA journal_mode = WAL").await?;
            let db = Self { readers: pool(READERS).connect_lazy(&url)?, writer, bus };
            migrate::run(&db).await?;
            anyhow::Ok(db)
        };
        open.await.with_context(|| format!("cannot open the database {}", path.display()))
    }

    /// A connection for reading. Let it go before waiting for anything else.
    pub(crate) async fn read(&self) -> sqlx::Result<PoolConnection<Any>> {
        self.readers.acquire().await
    }

    /// Begins a change. It takes the write lock at once, so that what it reads stays true.
    pub(crate) async fn write(&self) -> sqlx::Result<Tx> {
        let inner = self.writer.begin_with("BEGIN IMMEDIATE").await?;
        Ok(Tx { inner, bus: self.bus.clone(), events: Vec::new() })
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// A change, and the events that tell of it. Dropping it undoes the one and discards the others.
pub(crate) struct Tx {
    inner: Transaction<'static, Any>,
    bus: Bus,
    events: Vec<(Topic, Event)>,
}

impl Tx {
    /// Publishes `event` if and when the change commits.
    pub(crate) fn publish(&mut self, topic: Topic, event: Event) {
        self.events.push((topic, event));
    }

    pub(crate) async fn commit(self) -> sqlx::Result<()> {
        // In a task of its own, so that a caller who hangs up cannot part a change from its events.
        let commit = tokio::spawn(async move {
            self.inner.commit().await?;
            for (topic, event) in self.events {
                self.bus.publish(topic, event);
            }
            Ok(())
        });
        commit.await.map_err(|_| sqlx::Error::WorkerCrashed)?
    }
}

impl Deref for Tx {
    type Target = AnyConnection;

    fn deref(&self) -> &AnyConnection {
        &self.inner
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut AnyConnection {
        &mut self.inner
    }
}
