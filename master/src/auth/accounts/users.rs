//! Looking accounts up.

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Row, query};
use wavry_protocol::api::{Factor, Profile};
use wavry_protocol::{Timestamp, UserId};

use crate::auth::logins;
use crate::base::db::{Columns, Db};
use crate::base::error::ApiError;
use crate::base::notify::Phone;
use crate::platform::keys::Keys;

pub(crate) struct User {
    pub(crate) id: UserId,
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
    pub(crate) created_at: Timestamp,
}

impl User {
    /// A caller's account, which may have been deleted since the token was checked.
    pub(crate) async fn get(db: &mut AnyConnection, id: UserId) -> Result<Self, ApiError> {
        let user = query("SELECT * FROM users WHERE id = $1").bind(id.to_string());
        Ok(Self::read(user.fetch_optional(db).await?.ok_or_else(logins::ended_error)?)?)
    }

    pub(super) async fn by_email(
        db: &mut AnyConnection,
        email: &str,
    ) -> sqlx::Result<Option<Self>> {
        let user = query("SELECT * FROM users WHERE email = $1").bind(email);
        user.fetch_optional(db).await?.map(Self::read).transpose()
    }

    pub(crate) fn profile(&self) -> Profile {
        Profile {
            user_id: self.id,
            email: self.email.clone(),
            username: self.username.clone(),
            totp_enabled: self.totp_secret.is_some(),
            factors: self.factors(),
        }
    }

    /// Its second factors, the one to prefer first.
    pub(crate) fn factors(&self) -> Vec<Factor> {
        let all = [
            (Factor::Totp, self.totp_secret.is_some()),
            (Factor::Email, self.email_factor),
            (Factor::Sms, self.phone.is_some()),
        ];
        all.into_iter().filter_map(|(factor, has)| has.then_some(factor)).collect()
    }

    pub(crate) fn phone(&self, keys: &Keys) -> Result<Option<Phone>, ApiError> {
        let open = |sealed: &String| {
            let number = keys.unseal(self.id, sealed);
            let phone = number.and_then(|number| Phone::parse(str::from_utf8(&number).ok()?).ok());
            phone.ok_or_else(|| ApiError::internal("a phone number does not decrypt"))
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

pub(crate) fn unknown_user() -> ApiError {
    ApiError::new(404, "unknown_user", "there is no such user")
}

pub(crate) async fn exists(db: &mut AnyConnection, id: UserId) -> sqlx::Result<bool> {
    let user = query("SELECT id FROM users WHERE id = $1").bind(id.to_string());
    Ok(user.fetch_optional(db).await?.is_some())
}
