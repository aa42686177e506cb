//! The database: SQLite for one master, PostgreSQL for several. What is peculiar to either is in
//! this module; every query elsewhere is SQL that both read, over TEXT and BIGINT columns.
//!
//! SQLite plans a join or a sort afresh at every run if a bare parameter is a key in it. The queries
//! that every lease makes therefore `CAST` theirs.

mod backup;
mod batch;
mod log;
mod migrate;
mod notices;
mod readers;
mod row;

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use sqlx::any::AnyPoolOptions;

use sqlx::{Any, AnyConnection, AnyPool, Executor, Transaction};
use uuid::Uuid;
use wavry_protocol::Secret;
use wavry_service::files;

pub(crate) use self::batch::batch;
pub(crate) use self::notices::Notices;
use self::readers::{Reader, Readers};
pub(crate) use self::row::{Columns, to_json};
use crate::Settings;
use crate::bus::{Bus, Event, Topic};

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
    post: Post,
    postgres_url: Option<Secret>,
}

/// Who hears of a commit: this replica's bus, and the other replicas or else the log's keeper.
#[derive(Clone)]
struct Post {
    bus: Bus,
    replica: Uuid,
    shared: bool,
    log: Arc<log::Log>,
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
            let pool = |size| AnyPoolOptions::new().max_connections(size).acquire_timeout(WAIT);
            // A pool would retry a refused connection, and then report only that time ran out.
            let mut first = <AnyConnection as sqlx::Connection>::connect(url.expose()).await?;
            if !shared {
                first.execute("PRAGMA journal_mode = WAL").await?;
            }
            sqlx::Connection::close(first).await?;
            let writer = pool(1).after_connect(move |db, _| {
                Box::pin(async move {
                    if !shared {
                        // Otherwise a key that is deleted stays in the file's free space.
                        db.execute("PRAGMA secure_delete = ON").await?;
                        db.execute(log::WRITER_SETTINGS).await?;
                    }
                    Ok(())
                })
            });
            Ok::<_, sqlx::Error>((
                Readers::new(pool(READERS).connect_lazy(url.expose())?),
                writer.connect_lazy(url.expose())?,
            ))
        };
        let (readers, writer) =
            connect.await.map_err(|error| anyhow!("cannot open the database {place}: {error}"))?;
        let post = Post { bus, replica: Uuid::new_v4(), shared, log: Arc::default() };
        Ok(Self { readers, writer, post, postgres_url: shared.then_some(url) })
    }

    /// Connects to a database that a master has used, and makes no file or table in any other.
    pub(crate) async fn connect_existing(settings: &Settings) -> anyhow::Result<Self> {
        const ADVICE: &str = "check --data-dir and --database-url";
        if let Location::Sqlite(path) = Location::of(settings)? {
            ensure!(path.exists(), "there is no database at {}; {ADVICE}", path.display());
        }
        let db = Self::connect(settings, Bus::default()).await?;
        let root_key = async {
            db.read().await?.fetch_one("SELECT value FROM facts WHERE name = 'root_key'").await
        };
        if let Err(error) = root_key.await {
            db.close().await;
            bail!("no master has used this database ({error}); {ADVICE}");
        }
        Ok(db)
    }

    /// Whether other replicas may be using it too.
    pub(crate) fn is_shared(&self) -> bool {
        self.post.shared
    }

    /// Names this process among the replicas.
    pub(crate) fn replica(&self) -> Uuid {
        self.post.replica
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
        Ok(Tx { inner, post: self.post.clone(), events: Vec::new() })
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
            notices::send(&mut *self.read().await?, self.replica(), &events).await?;
        }
        let [(topic, event)] = events;
        self.post.bus.publish(topic, event);
        Ok(())
    }

    /// Announces an event that has one hearer. If that `is_here`, no other replica need be told.
    pub(crate) async fn tell(&self, is_here: bool, topic: Topic, event: Event) -> sqlx::Result<()> {
        if !is_here {
            return self.announce(topic, event).await;
        }
        self.post.bus.publish(topic, event);
        Ok(())
    }

    /// Begins to hear the other replicas' events, if there can be any.
    pub(crate) async fn listen(&self) -> sqlx::Result<Option<Notices>> {
        match &self.postgres_url {
            Some(url) => Notices::open(url.clone(), self.post.clone()).await.map(Some),
            None => Ok(None),
        }
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

enum Location {
    Postgres(Secret),
    Sqlite(PathBuf),
}

impl Location {
    fn of(settings: &Settings) -> anyhow::Result<Self> {
        let given = settings.database_url.as_ref().map(|url| url.expose().trim());
        let password_file = settings.database_password_file.as_deref();
        Ok(match given.map(|url| (url, url.split_once(':'))) {
            Some((url, Some(("postgres" | "postgresql", _)))) => {
                Self::Postgres(with_password(url, password_file)?)
            }
            _ if password_file.is_some() => {
                bail!("database_password_file goes with a database_url that begins postgres://")
            }
            Some((_, Some(("sqlite", path)))) => {
                Self::Sqlite(path.strip_prefix("//").unwrap_or(path).into())
            }
            Some(_) => bail!("database_url must begin postgres:// or sqlite://"),
            None => Self::Sqlite(settings.folder()?.join("master.db")),
        })
    }
}

fn with_password(url: &str, file: Option<&Path>) -> anyhow::Result<Secret> {
    let Some(file) = file else { return Ok(url.into()) };
    let mut url = url::Url::parse(url).context("database_url")?;
    url.query_pairs_mut().append_pair("password", files::read_secret(file)?.expose());
    Ok(String::from(url).into())
}

/// The file's URL, its name for messages, and that it is not shared.
fn sqlite_file(path: &Path) -> anyhow::Result<(Secret, String, bool)> {
    let open = || {
        path.parent().into_iter().try_for_each(files::create_private_dir)?;
        // SQLite would make it readable by all, and its other files copy this one's mode. One that
        // exists is left alone: closing it here would drop SQLite's locks in this process.
        if !path.exists() {
            File::options().create(true).append(true).mode(0o600).open(path)?;
        }
        url::Url::from_file_path(path.canonicalize()?)
            .map_err(|()| anyhow!("its path cannot be written as a URL"))
    };
    let url = open().with_context(|| format!("cannot open the database {}", path.display()))?;
    Ok((format!("sqlite://{}", url.path()).into(), path.display().to_string(), false))
}

async fn uncancelled<T: Send + 'static>(
    work: impl Future<Output = sqlx::Result<T>> + Send + 'static,
) -> sqlx::Result<T> {
    tokio::spawn(work).await.map_err(|_| sqlx::Error::WorkerCrashed)?
}

/// A change, and the events that tell of it. Dropping it undoes the one and discards the others.
pub(crate) struct Tx {
    inner: Transaction<'static, Any>,
    post: Post,
    events: Vec<(Topic, Event)>,
}

impl Tx {
    /// Publishes `event` on every replica, if and when the change commits.
    pub(crate) fn publish(&mut self, topic: Topic, event: Event) {
        self.events.push((topic, event));
    }

    pub(crate) async fn commit(mut self) -> sqlx::Result<()> {
        // A caller who hangs up must not part a change from its events.
        uncancelled(async move {
            if self.post.shared && !self.events.is_empty() {
                notices::send(&mut self.inner, self.post.replica, &self.events).await?;
            }
            self.inner.commit().await?;
            if !self.post.shared {
                self.post.log.grown.notify_one();
            }
            for (topic, event) in self.events {
                self.post.bus.publish(topic, event);
            }
            Ok(())
        })
        .await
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
