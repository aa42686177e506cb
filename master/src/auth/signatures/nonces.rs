//! What has been used once: requests' nonces, and the challenges of key logins.

use std::collections::HashSet;
use std::time::Duration;

use sqlx::{AnyConnection, Result, Row, query};
use wavry_protocol::Timestamp;

use crate::base::batcher::Batcher;
use crate::base::db::{Batch, Db};
use crate::base::error::ApiError;
use crate::platform::core::Core;

/// How long a nonce outlasts its signature, for a replica whose clock is behind the sweeper's, and
/// for a request that waits for the database.
const MARGIN: Duration = Duration::from_secs(5 * 60);

pub(crate) struct Nonces {
    db: Db,
    /// Nonces and their expiry in milliseconds, on their way to the database.
    batcher: Batcher<(String, i64), bool>,
}

impl Nonces {
    pub(super) fn new(db: Db) -> Self {
        Self { db, batcher: Batcher::default() }
    }

    pub(super) async fn is_spent(&self, id: &str) -> Result<bool> {
        let row = query("SELECT id FROM nonces WHERE id = $1").bind(id);
        Ok(row.fetch_optional(&mut *self.db.read().await?).await?.is_some())
    }

    /// As [`spend`], in a commit that it shares with other requests' nonces.
    pub(crate) async fn spend_now(
        &self,
        id: String,
        expires_at: Timestamp,
    ) -> Result<bool, ApiError> {
        let db = self.db.clone();
        let work = async move |nonces| Ok(spend_all(&mut **db.write_one().await?, nonces).await?);
        self.batcher.submit((id, expires_at.as_millis()), work).await
    }
}

/// Whether this was its first use.
pub(crate) async fn spend(db: &mut AnyConnection, id: &str, expires_at: Timestamp) -> Result<bool> {
    Ok(spend_all(db, vec![(id.to_owned(), expires_at.as_millis())]).await? == [true])
}

/// The primary key decides between uses that race. In order, so that replicas cannot deadlock.
async fn spend_all(db: &mut AnyConnection, nonces: Vec<(String, i64)>) -> Result<Vec<bool>> {
    let insert = "INSERT INTO nonces (id, expires_at)
        SELECT value->>0, CAST(value->>1 AS BIGINT) FROM batch WHERE true ORDER BY 1
        ON CONFLICT DO NOTHING RETURNING id";
    let rows = Batch::new(insert, nonces.iter().collect())?.run(db).await?;
    let mut new: HashSet<String> = rows.iter().map(|row| row.try_get(0)).collect::<Result<_>>()?;
    Ok(nonces.iter().map(|(id, _)| new.remove(id)).collect())
}

pub(crate) async fn sweep(core: &Core) -> Result<()> {
    query("DELETE FROM nonces WHERE expires_at < $1")
        .bind((core.clock.now() - MARGIN).as_millis())
        .execute(&mut **core.db.write_one().await?)
        .await
        .map(drop)
}
