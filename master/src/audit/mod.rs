//! The audit trail. A record is written in the transaction of the change that it describes.

use std::fmt::Display;
use std::time::Duration;

use sqlx::{Result, query, query_scalar};
use uuid::Uuid;
use wavry_protocol::{Secret, Timestamp};

use crate::app::App;
use crate::clock::DAY;
use crate::db::Tx;
use crate::http::Origin;

/// Each class has its own allowance, so that a flood of failed logins erases no admin's actions.
const MAX_PER_CLASS: i64 = 1_000_000;

/// Decides how long a record is kept.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Class {
    Auth,
    Session,
    Relay,
    Admin,
    Incident,
}

impl Class {
    const ALL: [Self; 5] = [Self::Auth, Self::Session, Self::Relay, Self::Admin, Self::Incident];

    fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Session => "session",
            Self::Relay => "relay",
            Self::Admin => "admin",
            Self::Incident => "incident",
        }
    }

    fn retention(self) -> Duration {
        match self {
            Self::Auth => 30 * DAY,
            Self::Session => 90 * DAY,
            Self::Relay | Self::Admin | Self::Incident => 365 * DAY,
        }
    }
}

#[must_use]
pub(crate) struct Record {
    class: Class,
    event: &'static str,
    actor: Option<String>,
    subject: Option<String>,
    origin: Option<Origin>,
    detail: Option<String>,
}

impl Record {
    pub(crate) fn new(class: Class, event: &'static str) -> Self {
        Self { class, event, actor: None, subject: None, origin: None, detail: None }
    }

    /// Who did it.
    pub(crate) fn by(self, actor: impl Display) -> Self {
        Self { actor: Some(actor.to_string()), ..self }
    }

    /// What it was done to.
    pub(crate) fn about(self, subject: impl Display) -> Self {
        Self { subject: Some(subject.to_string()), ..self }
    }

    /// Where the request came from. Only its [`pseudonym`] is stored.
    pub(crate) fn from(self, origin: Origin) -> Self {
        Self { origin: Some(origin), ..self }
    }

    pub(crate) fn detail(self, detail: impl Display) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    pub(crate) async fn write(self, app: &App, tx: &mut Tx) -> Result<()> {
        let now = app.clock.now();
        let source = match self.origin {
            Some(origin) => Some(pseudonym(app, tx, now, &origin.source().to_string()).await?),
            None => None,
        };
        query(
            "INSERT INTO audit (id, at, class, event, actor, subject, source, detail)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
        )
        .bind(Uuid::new_v4().to_string())
        .bind(now.as_millis())
        .bind(self.class.name())
        .bind(self.event)
        .bind(self.actor)
        .bind(self.subject)
        .bind(source)
        .bind(self.detail)
        .execute(&mut **tx)
        .await?;
        Ok(())
    }
}

/// Stands for `text` on the day of `when`. Testing a guess needs both the key file and that day's
/// salt, which is deleted at the end of the next day.
pub(crate) async fn pseudonym(
    app: &App,
    tx: &mut Tx,
    when: Timestamp,
    text: &str,
) -> Result<String> {
    query("INSERT INTO daily_salts (day, salt) VALUES ($1, $2) ON CONFLICT DO NOTHING")
        .bind(day(when))
        .bind(Secret::random().expose())
        .execute(&mut **tx)
        .await?;
    let salt: String = query_scalar("SELECT salt FROM daily_salts WHERE day = $1")
        .bind(day(when))
        .fetch_one(&mut **tx)
        .await?;
    Ok(app.keys.pseudonym(&salt, text))
}

fn day(when: Timestamp) -> i64 {
    when.as_millis() / DAY.as_millis() as i64
}

pub(crate) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    for class in Class::ALL {
        let crowded_out: Option<i64> = query_scalar(
            "SELECT at FROM audit WHERE class = $1 ORDER BY at DESC LIMIT 1 OFFSET $2",
        )
        .bind(class.name())
        .bind(MAX_PER_CLASS)
        .fetch_optional(&mut **tx)
        .await?;
        query("DELETE FROM audit WHERE class = $1 AND at <= $2")
            .bind(class.name())
            .bind((now - class.retention()).as_millis().max(crowded_out.unwrap_or(0)))
            .execute(&mut **tx)
            .await?;
    }
    query("DELETE FROM daily_salts WHERE day < $1").bind(day(now) - 1).execute(&mut **tx).await?;
    Ok(())
}
