//! What the trail forgets, and when.

use std::time::Duration;

use sqlx::{Result, query, query_scalar};
use wavry_protocol::{Secret, Timestamp, UserId};

use super::{Class, salts};
use crate::app::App;
use crate::clock::DAY;
use crate::db::Tx;

/// Each class has its own allowance, so that a flood of failed logins erases no admin's actions.
const MAX_PER_CLASS: i64 = 1_000_000;

impl Class {
    /// Records of this time or before have run out.
    pub(crate) fn kept_since(self, app: &App) -> Timestamp {
        let settings = &app.policy().settings.accounts;
        let days = match self {
            Self::Auth => settings.auth_retention_days,
            Self::Session => settings.session_retention_days,
            Self::Relay => settings.relay_retention_days,
            Self::Admin => settings.admin_retention_days,
            Self::Incident => settings.incident_retention_days,
        };
        app.clock.now() - days * DAY
    }
}

pub(crate) async fn sweep(app: &App, tx: &mut Tx) -> Result<()> {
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
            .bind(class.kept_since(app).as_millis().max(crowded_out.unwrap_or(0)))
            .execute(&mut **tx)
            .await?;
    }
    let (now, hours) = (app.clock.now(), app.policy().settings.accounts.address_retention_hours);
    query("UPDATE audit SET source = NULL WHERE source IS NOT NULL AND at <= $1")
        .bind((now - hours * Duration::from_secs(3600)).as_millis())
        .execute(&mut **tx)
        .await?;
    salts::sweep(tx, now).await
}

/// Puts a hash in place of `user`'s id. Its salt is thrown away, so the records still belong
/// together, but not even someone who knows the id can find them.
pub(crate) async fn anonymise(app: &App, tx: &mut Tx, user: UserId) -> Result<()> {
    let hash = app.keys.pseudonym(Secret::random().expose(), &user.to_string());
    for statement in [
        "UPDATE audit SET actor = $1 WHERE actor = $2",
        // The detail may be an admin's own words about the user.
        "UPDATE audit SET subject = $1, detail = NULL WHERE subject = $2",
    ] {
        query(statement).bind(hash.as_str()).bind(user.to_string()).execute(&mut **tx).await?;
    }
    Ok(())
}
