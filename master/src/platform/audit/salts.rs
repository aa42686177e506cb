//! Pseudonyms that last a day.

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row, query, query_scalar};
use wavry_protocol::{Secret, Timestamp};

use crate::base::clock::DAY;
use crate::base::db::Tx;
use crate::platform::keys::Keys;

/// Stands for `text` on the day of `when`. Testing a guess needs both the master's key and that
/// day's salt, which is deleted at the end of the next day.
pub(crate) async fn pseudonym(
    keys: &Keys,
    tx: &mut Tx,
    when: Timestamp,
    text: &str,
) -> Result<String> {
    if let Some(salt) = salt(tx, day(when)).await? {
        return Ok(keys.pseudonym(&salt, text));
    }
    let salt = Secret::random();
    query("INSERT INTO daily_salts (day, salt) VALUES ($1, $2)")
        .bind(day(when))
        .bind(salt.expose())
        .execute(&mut **tx)
        .await?;
    Ok(keys.pseudonym(salt.expose(), text))
}

/// Today's salt and yesterday's, for finding what was stored under a [`pseudonym`].
pub(crate) struct Salts([Option<String>; 2]);

impl Salts {
    pub(crate) async fn read(db: &mut AnyConnection, now: Timestamp) -> Result<Self> {
        let both = query(
            "SELECT (SELECT salt FROM daily_salts WHERE day = $1) AS today,
                 (SELECT salt FROM daily_salts WHERE day = $1 - 1) AS yesterday",
        );
        Self::of(&both.bind(day(now)).fetch_one(db).await?)
    }

    /// From a row that has the salts as `today` and `yesterday`.
    pub(crate) fn of(row: &AnyRow) -> Result<Self> {
        Ok(Self([row.try_get("today")?, row.try_get("yesterday")?]))
    }

    /// Whether a pseudonym that was made `when` can still be found.
    pub(crate) fn reach(when: Timestamp, now: Timestamp) -> bool {
        day(when) >= day(now) - 1
    }

    /// Empty, and so matching nothing, for a day that has no salt.
    pub(crate) fn pseudonyms(&self, keys: &Keys, text: &str) -> [String; 2] {
        let hash = |salt: &String| keys.pseudonym(salt, text);
        self.0.each_ref().map(|salt| salt.as_ref().map(hash).unwrap_or_default())
    }
}

pub(super) async fn sweep(tx: &mut Tx, now: Timestamp) -> Result<()> {
    let old = query("DELETE FROM daily_salts WHERE day < $1").bind(day(now) - 1);
    old.execute(&mut **tx).await.map(drop)
}

async fn salt(db: &mut AnyConnection, day: i64) -> Result<Option<String>> {
    query_scalar("SELECT salt FROM daily_salts WHERE day = $1").bind(day).fetch_optional(db).await
}

pub(crate) fn day(when: Timestamp) -> i64 {
    when.as_millis() / DAY.as_millis() as i64
}
