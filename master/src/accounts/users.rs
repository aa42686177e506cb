//! Looking accounts up.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use wavry_protocol::UserId;
use wavry_protocol::api::Profile;

use super::Caller;
use crate::app::App;
use crate::db::{Columns, Db};
use crate::http::Refusal;

pub(super) struct User {
    pub(super) id: UserId,
    pub(super) email: String,
    username: String,
    pub(super) password_hash: String,
    /// Sealed.
    pub(super) totp_secret: Option<String>,
    /// Sealed, and waiting for its first code.
    pub(super) totp_pending: Option<String>,
}

impl User {
    pub(super) async fn get(db: &mut AnyConnection, id: UserId) -> sqlx::Result<Self> {
        let user = query("SELECT * FROM users WHERE id = $1").bind(id.to_string());
        Self::read(user.fetch_one(db).await?)
    }

    pub(super) async fn by_email(
        db: &mut AnyConnection,
        email: &str,
    ) -> sqlx::Result<Option<Self>> {
        let user = query("SELECT * FROM users WHERE email = $1").bind(email);
        user.fetch_optional(db).await?.map(Self::read).transpose()
    }

    fn read(row: AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.parse("id")?,
            email: row.try_get("email")?,
            username: row.try_get("username")?,
            password_hash: row.try_get("password_hash")?,
            totp_secret: row.try_get("totp_secret")?,
            totp_pending: row.try_get("totp_pending")?,
        })
    }
}

pub(crate) async fn any(db: &Db) -> sqlx::Result<bool> {
    let user = query("SELECT id FROM users LIMIT 1").fetch_optional(&mut *db.read().await?).await?;
    Ok(user.is_some())
}

/// The caller's account.
#[utoipa::path(get, path = "/v1/me", security(("user" = [])),
    responses((status = 200, description = "The account", body = Profile)))]
pub(super) async fn profile(
    State(app): State<Arc<App>>,
    caller: Caller,
) -> Result<Json<Profile>, Refusal> {
    let user = User::get(&mut *app.db.read().await?, caller.user).await?;
    Ok(Json(Profile {
        user_id: user.id,
        email: user.email,
        username: user.username,
        totp_enabled: user.totp_secret.is_some(),
    }))
}
