//! Admins, who are not users: each is a token.

use std::path::Path;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use sqlx::{query, query_scalar};
use tracing::info;
use uuid::Uuid;
use wavry_protocol::Secret;
use wavry_service::files;

use crate::app::App;
use crate::audit::{Class, Record};
use crate::http::{Origin, Refusal, bearer};
use crate::keys::digest;

/// The caller of an admin's route.
pub(crate) struct Admin {
    id: String,
    origin: Origin,
}

impl Admin {
    /// Begins the audit record of something that this admin does.
    pub(crate) fn record(&self, event: &'static str) -> Record {
        Record::new(Class::Admin, event).by(&self.id).from(self.origin)
    }
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let origin = Origin::of(parts)?;
        let id = query_scalar("SELECT id FROM admins WHERE token_digest = $1")
            .bind(digest(bearer(&parts.headers)))
            .fetch_optional(&mut *app.db.read().await?)
            .await?;
        id.map(|id| Self { id, origin }).ok_or_else(|| {
            let refusal = Refusal::new(401, "invalid_token", "this route needs an admin's token");
            app.policy().limits.unauthenticated.charge_failure(origin.source(), refusal)
        })
    }
}

/// Makes an admin if there is none, and leaves the token in `path`.
pub(crate) async fn make_first(app: &App, path: &Path) -> anyhow::Result<()> {
    let mut tx = app.db.write().await?;
    if query("SELECT id FROM admins LIMIT 1").fetch_optional(&mut *tx).await?.is_some() {
        return Ok(());
    }
    let (id, token) = (Uuid::new_v4(), Secret::random());
    query("INSERT INTO admins (id, token_digest, created_at) VALUES ($1, $2, $3)")
        .bind(id.to_string())
        .bind(digest(token.expose()))
        .bind(app.clock.now().as_millis())
        .execute(&mut *tx)
        .await?;
    Record::new(Class::Admin, "admin_created").about(id).write(app, &mut tx).await?;
    // The file comes first: a crash in between must not leave an admin whose token nobody has.
    files::write_private(path, Secret::from(format!("{}\n", token.expose())).expose().as_bytes())?;
    tx.commit().await?;
    info!(file = ?path, "wrote the first admin's token");
    Ok(())
}
