//! The database: SQLite for one master, PostgreSQL for several. What is peculiar to either is in
//! this module; every query elsewhere is SQL that both read, over TEXT and BIGINT columns.
//!
//! SQLite plans a join or a sort afresh at every run if a bare parameter is a key in it. The queries
//! that every lease makes therefore `CAST` theirs.

mod backup;
mod batch;
mod health;
mod location;
mod migrate;
mod postgres;
mod pubsub;
mod readers;
mod row;
mod tx;
mod wal;

use std::ops::DerefMut;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, Executor};
use tokio::time::timeout;
use uuid::Uuid;

pub(crate) use self::batch::Batch;
use self::location::{Location, sqlite_file};
use self::postgres::Postgres;
pub(crate) use self::pubsub::Listener;
use self::readers::{Reader, Readers};
pub(crate) use self::row::{Columns, to_json};
pub(crate) use self::tx::Tx;
use crate::base::bus::{Bus, Event, Topic};
use crate::base::settings::Settings;

const READERS: u32 = 8;
const WAIT: Duration = Duration::from_secs(10);

/// Writers take turns across all replicas, as SQLite's do, so one body of code is right on both.
/// The time-out frees the lock from a replica that has frozen or been cut off. The lock's number
/// is "wavry" in ASCII.
const BEGIN_POSTGRES: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL lock_timeout = '40s';
    SELECT pg_advisory_xact_lock(512736260729)";

#[derive(Clone)]
pub(crate) struct Db {
    readers: Arc<Readers>,
    /// There is one writer at a time. Waiting for a single connection is fair, where SQLite's own
    /// lock has the waiters poll.
    writer: AnyPool,
    publisher: Publisher,
    postgres: Option<Arc<Postgres>>,
}

/// Who hears of a commit: this replica's bus, and the other replicas or else the checkpoint task.
#[derive(Clone)]
struct Publisher {
    bus: Bus,
    replica: Uuid,
    shared: bool,
    wal: Arc<wal::Wal>,
}

impl Db {
    /// Connects, making an SQLite file if need be, and brings the tables up to date.
    pub(crate) async fn open(settings: &Settings, bus: Bus) -> anyhow::Result<Self> {
        let db = Self::connect(settings, bus).await?;
        let migrate = async {
            let mut tx = db.write().await?;
            migrate::run(&mut tx, migrate::LATEST).await?;
            anyhow::Ok(tx.commit().await?)
        };
        migrate.await.context("cannot use the database")?;
        Ok(db)
    }

    /// Connects, and leaves the tables as they are.
    pub(crate) async fn connect(settings: &Settings, bus: Bus) -> anyhow::Result<Self> {
        sqlx::any::install_default_drivers();
        let (url, place, shared) = match Location::of(settings)? {
            Location::Postgres(url) => (url, "at database_url".to_owned(), true),
            Location::Sqlite(path) => sqlite_file(&path)?,
        };
        let connect = async {
            let postgres = match shared {
                true => Some(Arc::new(Postgres::open(&url).await?)),
                false => use_wal(url.expose()).await.map(|()| None)?,
            };
            let url = postgres.as_ref().map_or(&url, |it| &it.url).expose();
            let pool = |size| {
                let options = AnyPoolOptions::new().max_connections(size).acquire_timeout(WAIT);
                let Some(postgres) = postgres.clone() else { return options };
                options.after_connect(move |_, _| {
                    let postgres = postgres.clone();
                    Box::pin(async move {
                        postgres.prepare_connection().await;
                        Ok(())
                    })
                })
            };
            let writer = match shared {
                true => pool(1),
                false => pool(1).after_connect(|db, _| Box::pin(prepare_sqlite_writer(db))),
            };
            let readers = Readers::new(pool(READERS).connect_lazy(url)?);
            anyhow::Ok((readers, writer.connect_lazy(url)?, postgres))
        };
        let connect = timeout(WAIT, connect).await.unwrap_or_else(|_| Err(anyhow!("timed out")));
        let (readers, writer, postgres) =
            connect.map_err(|error| anyhow!("cannot open the database {place}: {error}"))?;
        let publisher = Publisher { bus, replica: Uuid::new_v4(), shared, wal: Arc::default() };
        Ok(Self { readers, writer, publisher, postgres })
    }

    /// Whether other replicas may be using it too.
    pub(crate) fn is_shared(&self) -> bool {
        self.publisher.shared
    }

    /// Names this process among the replicas.
    pub(crate) fn replica(&self) -> Uuid {
        self.publisher.replica
    }

    /// A connection for reading. Let it go before waiting for anything else.
    pub(crate) async fn read(&self) -> sqlx::Result<Reader> {
        self.readers.acquire().await
    }

    /// Begins a change. It takes the write lock at once, so that what it reads stays true.
    pub(crate) async fn write(&self) -> sqlx::Result<Tx> {
        let (writer, begin) = (
            self.writer.clone(),
            if self.is_shared() { BEGIN_POSTGRES } else { "BEGIN IMMEDIATE" },
        );
        // A caller who hung up half-way could leave the connection inside a transaction.
        let inner = uncancelled(async move { writer.begin_with(begin).await }).await?;
        Ok(Tx::new(inner, self.publisher.clone()))
    }

    /// A connection for one statement that needs no lock but its rows'. On PostgreSQL it waits for
    /// no change in progress.
    pub(crate) async fn write_one(
        &self,
    ) -> sqlx::Result<Box<dyn DerefMut<Target = AnyConnection> + Send>> {
        Ok(if self.is_shared() {
            Box::new(self.read().await?)
        } else {
            Box::new(self.writer.acquire().await?)
        })
    }

    /// Publishes, on every replica, an event that tells of no change.
    pub(crate) async fn announce(&self, topic: Topic, event: Event) -> sqlx::Result<()> {
        let events = [(topic, event)];
        if self.is_shared() {
            pubsub::batch(self.replica(), &events)?.run(&mut *self.read().await?).await?;
        }
        let [(topic, event)] = events;
        self.publisher.bus.publish(topic, event);
        Ok(())
    }

    /// Announces an event that has one hearer. If that `is_here`, no other replica need be told.
    pub(crate) async fn tell(&self, is_here: bool, topic: Topic, event: Event) -> sqlx::Result<()> {
        if !is_here {
            return self.announce(topic, event).await;
        }
        self.publisher.bus.publish(topic, event);
        Ok(())
    }

    /// Begins to hear the other replicas' events, if there can be any.
    pub(crate) async fn listen(&self) -> sqlx::Result<Option<Listener>> {
        match &self.postgres {
            Some(postgres) => {
                Listener::open(postgres.clone(), self.publisher.clone()).await.map(Some)
            }
            None => Ok(None),
        }
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

async fn use_wal(sqlite_url: &str) -> sqlx::Result<()> {
    let mut db = <AnyConnection as sqlx::Connection>::connect(sqlite_url).await?;
    db.execute("PRAGMA journal_mode = WAL").await?;
    sqlx::Connection::close(db).await
}

async fn prepare_sqlite_writer(db: &mut AnyConnection) -> sqlx::Result<()> {
    // Otherwise a key that is deleted stays in the file's free space.
    db.execute("PRAGMA secure_delete = ON").await?;
    db.execute(wal::WRITER_SETTINGS).await.map(drop)
}

async fn uncancelled<T: Send + 'static>(
    work: impl Future<Output = sqlx::Result<T>> + Send + 'static,
) -> sqlx::Result<T> {
    tokio::spawn(work).await.map_err(|_| sqlx::Error::WorkerCrashed)?
}
