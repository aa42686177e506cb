//! Looking accounts up.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use wavry_protocol::api::{Factor, Profile};
use wavry_protocol::{Timestamp, UserId};

use super::{Preparing, logins};
use crate::app::App;
use crate::couriers::Phone;
use crate::db::{Columns, Db};
use crate::http::Refusal;

pub(super) struct User {
    pub(super) id: UserId,
    pub(super) email: String,
    username: String,
    pub(super) password_hash: String,
    pub(super) password_serial: u64,
    /// Sealed.
    pub(super) totp_secret: Option<String>,
    /// Sealed, and waiting for its first code.
    pub(super) totp_pending: Option<String>,
    pub(super) totp_setup_at: Timestamp,
    email_factor: bool,
    /// Sealed.
    phone: Option<String>,
    pub(super) created_at: Timestamp,
}

impl User {
    /// A caller's account, which may have been deleted since the token was checked.
    pub(super) async fn get(db: &mut AnyConnection, id: UserId) -> Result<Self, Refusal> {
        let user = query("SELECT * FROM users WHERE id = $1").bind(id.to_string());
        Ok(Self::read(user.fetch_optional(db).await?.ok_or_else(logins::over)?)?)
    }

    pub(super) async fn by_email(
        db: &mut AnyConnection,
        email: &str,
    ) -> sqlx::Result<Option<Self>> {
        let user = query("SELECT * FROM users WHERE email = $1").bind(email);
        user.fetch_optional(db).await?.map(Self::read).transpose()
    }

    pub(super) fn profile(&self) -> Profile {
        Profile {
            user_id: self.id,
            email: self.email.clone(),
            username: self.username.clone(),
            totp_enabled: self.totp_secret.is_some(),
            factors: self.factors(),
        }
    }

    /// Its second factors, the one to prefer first.
    pub(super) fn factors(&self) -> Vec<Factor> {
        let all = [
            (Factor::Totp, self.totp_secret.is_some()),
            (Factor::Email, self.email_factor),
            (Factor::Sms, self.phone.is_some()),
        ];
        all.into_iter().filter_map(|(factor, has)| has.then_some(factor)).collect()
    }

    pub(super) fn phone(&self, app: &App) -> Result<Option<Phone>, Refusal> {
        let open = |sealed: &String| {
            let number = app.keys.unseal(self.id, sealed);
            let phone = number.and_then(|number| Phone::parse(str::from_utf8(&number).ok()?).ok());
            phone.ok_or_else(|| Refusal::internal("a phone number does not decrypt"))
        };
        self.phone.as_ref().map(open).transpose()
    }

    pub(super) fn read(row: AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.parse("id")?,
            email: row.try_get("email")?,
            username: row.try_get("username")?,
            password_hash: row.try_get("password_hash")?,
            password_serial: row.count("password_serial")?,
            totp_secret: row.try_get("totp_secret")?,
            totp_pending: row.try_get("totp_pending")?,
            totp_setup_at: row.time("totp_setup_at")?,
            email_factor: row.count("email_factor")? == 1,
            phone: row.try_get("phone")?,
            created_at: row.time("created_at")?,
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
    Preparing(caller): Preparing,
) -> Result<Json<Profile>, Refusal> {
    Ok(Json(User::get(&mut *app.db.read().await?, caller.user).await?.profile()))
}
