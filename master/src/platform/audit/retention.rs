//! What the trail forgets, and when.

use std::time::Duration;

use sqlx::{Result, query, query_scalar};
use wavry_protocol::{Secret, Timestamp, UserId};

use super::{Class, salts};
use crate::base::clock::{Clock, DAY};
use crate::base::db::Tx;
use crate::base::settings::Settings;
use crate::platform::keys::Keys;

/// Each class has its own allowance, so that a flood of failed logins erases no admin's actions.
const MAX_PER_CLASS: i64 = 1_000_000;

impl Class {
    /// Records of this time or before have run out.
    pub(crate) fn kept_since(self, clock: &Clock, settings: &Settings) -> Timestamp {
        let settings = &settings.accounts;
        let days = match self {
            Self::Auth => settings.auth_retention_days,
            Self::Session => settings.session_retention_days,
            Self::Relay => settings.relay_retention_days,
            Self::Admin => settings.admin_retention_days,
            Self::Incident => settings.incident_retention_days,
        };
        clock.now() - days * DAY
    }
}

pub(crate) async fn sweep(clock: &Clock, settings: &Settings, tx: &mut Tx) -> Result<()> {
    for class in Class::ALL {
        query("DELETE FROM audit WHERE class = $1 AND at <= $2")
            .bind(class.name())
            .bind(class.kept_since(clock, settings).as_millis())
            .execute(&mut **tx)
            .await?;
        trim(tx, class, MAX_PER_CLASS).await?;
    }
    let (now, hours) = (clock.now(), settings.accounts.address_retention_hours);
    query("UPDATE audit SET source = NULL WHERE source IS NOT NULL AND at <= $1")
        .bind((now - hours * Duration::from_secs(3600)).as_millis())
        .execute(&mut **tx)
        .await?;
    salts::sweep(tx, now).await
}

/// Keeps the latest `most` records of `class`. Admins' actions and incidents are counted for each
/// actor and event apart, so that a flood erases only its own kind.
async fn trim(tx: &mut Tx, class: Class, most: i64) -> Result<()> {
    let crowded_out: Option<i64> =
        query_scalar("SELECT at FROM audit WHERE class = $1 ORDER BY at DESC LIMIT 1 OFFSET $2")
            .bind(class.name())
            .bind(most)
            .fetch_optional(&mut **tx)
            .await?;
    let Some(crowded_out) = crowded_out else { return Ok(()) };
    let (delete, bound) = match class {
        Class::Admin | Class::Incident => (
            "DELETE FROM audit WHERE id IN (SELECT id FROM
             (SELECT id, ROW_NUMBER() OVER (PARTITION BY actor, event ORDER BY id DESC) AS place
              FROM audit WHERE class = $1) AS ranked WHERE place > $2)",
            most,
        ),
        Class::Auth | Class::Session | Class::Relay => {
            ("DELETE FROM audit WHERE class = $1 AND at <= $2", crowded_out)
        }
    };
    query(delete).bind(class.name()).bind(bound).execute(&mut **tx).await.map(drop)
}

/// Puts a hash in place of `user`'s id. Its salt is thrown away, so the records still belong
/// together, but not even someone who knows the id can find them.
pub(crate) async fn anonymise(keys: &Keys, tx: &mut Tx, user: UserId) -> Result<()> {
    let hash = keys.pseudonym(Secret::random().expose(), &user.to_string());
    for statement in [
        // The detail names one of the two users' hosts.
        "UPDATE audit SET actor = $1, detail = NULL WHERE actor = $2 AND event LIKE 'share%'",
        "UPDATE audit SET actor = $1 WHERE actor = $2",
        // The detail may be an admin's own words about the user.
        "UPDATE audit SET subject = $1, detail = NULL WHERE subject = $2",
    ] {
        query(statement).bind(hash.as_str()).bind(user.to_string()).execute(&mut **tx).await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use sqlx::{AnyConnection, AssertSqlSafe, Connection, Executor};

    use super::super::Audit;
    use super::*;
    use crate::base::bus::Bus;
    use crate::base::clock::Clock;
    use crate::base::db::Db;
    use crate::base::settings::Settings;
    use crate::platform::audit::Record;
    use crate::platform::keys::Keys;

    #[tokio::test]
    async fn a_flood_crowds_out_no_other_actors_records_and_no_other_event() {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings { data_dir: Some(folder.path().into()), ..Settings::default() };
        if let Ok(server) = std::env::var("WAVRY_TEST_POSTGRES") {
            sqlx::any::install_default_drivers();
            let name = format!("wavry_test_{}", uuid::Uuid::new_v4().simple());
            let mut db = AnyConnection::connect(&format!("{server}/postgres")).await.unwrap();
            db.execute(AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
            settings.database_url = Some(format!("{server}/{name}").into());
        }
        let (db, clock) = (Db::open(&settings, Bus::default()).await.unwrap(), Clock::default());
        let keys = Keys::open(&settings, &db, clock.now()).await.unwrap();
        let audit = Audit::new(clock, keys.into());
        let mut tx = db.write().await.unwrap();
        for class in [Class::Admin, Class::Incident] {
            let earlier = [("ada", "login"), ("rob", "ban")];
            for (actor, event) in earlier.into_iter().chain([("rob", "login"); 5]) {
                Record::new(class, event).by(actor).write(&audit, &mut tx).await.unwrap();
            }
            trim(&mut tx, class, 2).await.unwrap();
            let left = "SELECT actor || ' ' || event FROM audit WHERE class = $1 ORDER BY id";
            let left: Vec<String> =
                query_scalar(left).bind(class.name()).fetch_all(&mut *tx).await.unwrap();
            assert_eq!(left, ["ada login", "rob ban", "rob login", "rob login"]);
        }
    }
}
