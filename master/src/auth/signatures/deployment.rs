//! The name that keeps a signature for one master from counting at another.

use sqlx::query;
use wavry_protocol::DeploymentId;

use crate::base::db::{Columns, Db};

/// Made at the first start. It lives in the database, so replicas and backups have it too.
pub(crate) async fn id(db: &Db) -> sqlx::Result<DeploymentId> {
    let mut tx = db.write().await?;
    query("INSERT INTO facts (name, value) VALUES ('deployment', $1) ON CONFLICT DO NOTHING")
        .bind(DeploymentId::random().to_string())
        .execute(&mut *tx)
        .await?;
    let row =
        query("SELECT value FROM facts WHERE name = 'deployment'").fetch_one(&mut *tx).await?;
    tx.commit().await?;
    row.parse("value")
}
