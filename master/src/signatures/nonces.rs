//! What has been used once: requests' nonces, and the challenges of key logins.

use std::time::Duration;

use sqlx::{AnyConnection, Result, query};
use wavry_protocol::Timestamp;

use crate::app::App;

/// How long a nonce outlasts its signature, for a replica whose clock is behind the sweeper's, and
/// for a request that waits for the database.
const MARGIN: Duration = Duration::from_secs(5 * 60);

pub(super) async fn is_spent(app: &App, id: &str) -> Result<bool> {
    let row = query("SELECT id FROM nonces WHERE id = $1").bind(id);
    Ok(row.fetch_optional(&mut *app.db.read().await?).await?.is_some())
}

/// Whether this was its first use. The primary key decides between uses that race.
pub(crate) async fn spend(db: &mut AnyConnection, id: &str, expires_at: Timestamp) -> Result<bool> {
    let insert =
        query("INSERT INTO nonces (id, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING");
    Ok(insert.bind(id).bind(expires_at.as_millis()).execute(db).await?.rows_affected() == 1)
}

pub(crate) async fn sweep(app: &App) -> Result<()> {
    query("DELETE FROM nonces WHERE expires_at < $1")
        .bind((app.clock.now() - MARGIN).as_millis())
        .execute(&mut *app.db.write_one().await?)
        .await
        .map(drop)
}
