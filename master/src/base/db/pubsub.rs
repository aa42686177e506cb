//! Carrying events between replicas, by PostgreSQL's `LISTEN` and `NOTIFY`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::PgListener;
use sqlx::{Result, query};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};
use uuid::Uuid;
use wavry_link::Backoff;

use super::Publisher;
use super::batch::Batch;
use super::postgres::Postgres;
use super::row::to_json;
use crate::base::bus::{Event, Topic};

const CHANNEL: &str = "wavry";
/// PostgreSQL refuses a payload of this many bytes.
const TOO_LONG: usize = 8000;
/// After this long with no notification, the connection is asked whether it is still there.
const QUIET: Duration = Duration::from_secs(10);

/// The statement that sends `events`. One that is too long travels as a word to look in the database.
pub(super) fn batch(from: Uuid, events: &[(Topic, Event)]) -> Result<Batch> {
    let notification = |(topic, event): &(Topic, Event)| match to_json(&(from, topic, event))? {
        payload if payload.len() < TOO_LONG => Ok([CHANNEL.to_owned(), payload]),
        _ => Ok([CHANNEL.to_owned(), to_json(&(from, topic, Event::Resync))?]),
    };
    let notifications = events.iter().map(notification).collect::<Result<_>>()?;
    let notify = "SELECT COUNT(pg_notify(value->>0, value->>1)) FROM batch";
    Batch::new(notify, notifications)
}

pub(crate) struct Listener {
    postgres: Arc<Postgres>,
    publisher: Publisher,
    listener: PgListener,
}

impl Listener {
    pub(super) async fn open(postgres: Arc<Postgres>, publisher: Publisher) -> Result<Self> {
        Ok(Self { listener: connect(&postgres).await?, postgres, publisher })
    }

    /// Puts the other replicas' events on this one's bus.
    pub(crate) async fn run(mut self) -> Infallible {
        loop {
            self.deliver().await;
            warn!("lost the database's notifications, so other replicas go unheard");
            let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
            self.listener = loop {
                match timeout(QUIET, connect(&self.postgres)).await {
                    Ok(Ok(listener)) => break listener,
                    _ => sleep(backoff.delay()).await,
                }
            };
            info!("the database's notifications are back");
            // Nothing says what was missed meanwhile.
            for topic in [Topic::Replicas, Topic::Relays, Topic::Devices] {
                self.publisher.bus.publish(topic, Event::Resync);
            }
        }
    }

    /// Returns when the connection is lost. `recv` would hide that, and the notifications with it.
    async fn deliver(&mut self) {
        let own = format!("[\"{}\"", self.publisher.replica);
        loop {
            match timeout(QUIET, self.listener.try_recv()).await {
                Ok(Ok(Some(notification))) if notification.payload().starts_with(&own) => {}
                // One that does not parse is from a later release, in the middle of an upgrade.
                Ok(Ok(Some(notification))) => {
                    if let Ok((_, topic, event)) =
                        serde_json::from_str::<(Uuid, Topic, Event)>(notification.payload())
                    {
                        self.publisher.bus.publish(topic, event);
                    }
                }
                Ok(_) => return,
                Err(_) => {
                    if !matches!(
                        timeout(QUIET, query("SELECT 1").execute(&mut self.listener)).await,
                        Ok(Ok(_))
                    ) {
                        return;
                    }
                }
            }
        }
    }
}

async fn connect(postgres: &Postgres) -> Result<PgListener> {
    let mut listener = PgListener::connect(postgres.url.expose()).await?;
    postgres.prepare_connection().await;
    listener.eager_reconnect(false);
    listener.listen(CHANNEL).await?;
    Ok(listener)
}
