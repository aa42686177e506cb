//! The name that keeps a signature for one master from counting at another.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::query;
use wavry_protocol::DeploymentId;
use wavry_protocol::api::Deployment;

use crate::app::App;
use crate::db::{Columns, Db};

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

/// What a device must know to sign: the deployment's id and its time.
#[utoipa::path(get, path = "/v1/auth/deployment",
    responses((status = 200, description = "The id and the time", body = Deployment)))]
pub(super) async fn show_deployment(State(app): State<Arc<App>>) -> Json<Deployment> {
    Json(Deployment { deployment_id: app.deployment, time: app.clock.now() })
}
