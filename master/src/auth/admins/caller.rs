//! Who is calling an admin's route, and whether they may.

use std::sync::Arc;

use axum::extract::{FromRef, FromRequestParts};
use axum::http::request::Parts;
use sqlx::{AnyConnection, Row, query};
use uuid::Uuid;
use wavry_protocol::Timestamp;

use super::role::Role;
use crate::base::db::{Columns, Tx};
use crate::base::error::ApiError;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::bearer;
use crate::platform::keys::digest;
use crate::platform::origin::Origin;

/// The caller of an admin's route. A read-only admin is refused anything but a GET.
pub(crate) struct Admin {
    pub(super) id: Uuid,
    pub(crate) name: String,
    /// The token that was shown, or from which the session came.
    pub(super) token_id: Uuid,
    pub(super) token_expires_at: Timestamp,
    pub(super) in_session: bool,
    /// Of the token or session that was shown.
    pub(super) digest: String,
    purpose: Purpose,
    origin: Origin,
}

/// An admin of either role, at a route that touches only their own tokens or second factor.
pub(super) struct SelfService(pub(super) Admin);

/// An admin who has shown a token, and has yet to show any second factor.
pub(super) struct FirstFactor(pub(super) Admin);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    OpenSession,
    ReadOrSelfService,
    Change,
}

impl Admin {
    /// Begins the audit record of something that this admin does.
    pub(crate) fn record(&self, event: &'static str) -> Record {
        Record::new(Class::Admin, event).by(self.id).from(self.origin)
    }

    /// Begins a change. The caller is checked again under the write lock, or a
    /// thief could hold a request's body back until after a revocation, and so outlast it.
    pub(crate) async fn write(&self, core: &Core) -> Result<Tx, ApiError> {
        let mut tx = core.db.write().await?;
        let (digest, now) = (self.digest.clone(), core.clock.now());
        Self::find(&mut tx, digest, self.purpose, self.origin, now).await?.ok_or_else(unknown)?;
        Ok(tx)
    }

    async fn extract(parts: &Parts, core: &Core, purpose: Purpose) -> Result<Self, ApiError> {
        let (origin, digest) = (Origin::of(parts)?, digest(bearer(&parts.headers)));
        let found =
            Self::find(&mut *core.db.read().await?, digest, purpose, origin, core.clock.now())
                .await?;
        found.ok_or_else(|| {
            core.policy().limits.unauthenticated.charge_failure(origin.source(), unknown())
        })
    }

    async fn find(
        db: &mut AnyConnection,
        digest: String,
        purpose: Purpose,
        origin: Origin,
        now: Timestamp,
    ) -> Result<Option<Self>, ApiError> {
        let row = query(
            "SELECT admins.*, t.id AS token_id, t.digest, t.expires_at
             FROM admin_tokens t JOIN admins ON admins.id = t.admin_id
             WHERE t.expires_at > $2 AND (t.digest = $1 OR t.id =
                 (SELECT token_id FROM admin_sessions WHERE digest = $1 AND expires_at > $2))",
        )
        .bind(digest.as_str())
        .bind(now.as_millis())
        .fetch_optional(db)
        .await?;
        let Some(row) = row else { return Ok(None) };
        let in_session = row.try_get::<String, _>("digest")? != digest;
        let has_second_factor = row.try_get::<Option<String>, _>("totp_secret")?.is_some();
        if purpose == Purpose::OpenSession {
            if in_session {
                let detail = "a session cannot open another; show the admin's token";
                return Err(ApiError::new(403, "token_required", detail));
            }
        } else if has_second_factor && !in_session {
            let detail = "this admin has a second factor; open a session with `wavry admin login`";
            return Err(ApiError::new(401, "totp_required", detail));
        }
        if purpose == Purpose::Change && Role::read(&row)? != Role::Full {
            return Err(ApiError::new(403, "read_only", "this admin may look but not change"));
        }
        Ok(Some(Self {
            id: row.parse("id")?,
            name: row.try_get("name")?,
            token_id: row.parse("token_id")?,
            token_expires_at: row.time("expires_at")?,
            in_session,
            digest,
            purpose,
            origin,
        }))
    }
}

fn unknown() -> ApiError {
    let detail = "this route needs an admin's token that has not expired or been revoked";
    ApiError::new(401, "invalid_token", detail)
}

impl<S: Send + Sync> FromRequestParts<S> for Admin
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let core = &Arc::<Core>::from_ref(state);
        let purpose =
            if parts.method.is_safe() { Purpose::ReadOrSelfService } else { Purpose::Change };
        Self::extract(parts, core, purpose).await
    }
}

impl<S: Send + Sync> FromRequestParts<S> for SelfService
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let core = &Arc::<Core>::from_ref(state);
        Admin::extract(parts, core, Purpose::ReadOrSelfService).await.map(Self)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for FirstFactor
where
    Arc<Core>: FromRef<S>,
{
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let core = &Arc::<Core>::from_ref(state);
        Admin::extract(parts, core, Purpose::OpenSession).await.map(Self)
    }
}
