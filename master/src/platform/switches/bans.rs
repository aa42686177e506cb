//! Whether a user or a relay is banned.

use sqlx::{AnyConnection, query};
use wavry_protocol::{RelayId, Timestamp, UserId};

use crate::base::error::ApiError;

/// Who is banned. The two kinds of id never look alike.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    User(UserId),
    Relay(RelayId),
}

impl Target {
    pub(crate) fn banned(self) -> ApiError {
        let detail = match self {
            Self::User(_) => "this account is banned; ask the master's admin",
            Self::Relay(_) => "this relay is banned; ask the master's admin",
        };
        ApiError::new(403, "banned", detail)
    }

    pub(crate) fn id(self) -> String {
        match self {
            Self::User(id) => id.to_string(),
            Self::Relay(id) => id.to_string(),
        }
    }
}

pub(crate) async fn is_banned(
    db: &mut AnyConnection,
    target: Target,
    now: Timestamp,
) -> sqlx::Result<bool> {
    let ban = query(
        "SELECT id FROM bans WHERE target_id = $1 AND (expires_at IS NULL OR expires_at > $2)",
    )
    .bind(target.id())
    .bind(now.as_millis())
    .fetch_optional(db)
    .await?;
    Ok(ban.is_some())
}

pub(crate) async fn check_ban(
    db: &mut AnyConnection,
    target: Target,
    now: Timestamp,
) -> Result<(), ApiError> {
    if is_banned(db, target, now).await? { Err(target.banned()) } else { Ok(()) }
}
