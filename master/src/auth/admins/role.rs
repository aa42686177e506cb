//! Admins' roles.

use serde::{Deserialize, Serialize};
use sqlx::Row;
use sqlx::any::AnyRow;
use utoipa::ToSchema;

/// What an admin may do.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AdminRole)]
pub(super) enum Role {
    /// Everything.
    Full,
    /// Look, and manage their own tokens and second factor.
    ReadOnly,
}

impl Role {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Full => "full",
            Self::ReadOnly => "read_only",
        }
    }

    pub(super) fn read(row: &AnyRow) -> sqlx::Result<Self> {
        let is_full = row.try_get::<String, _>("role")? == Self::Full.name();
        Ok(if is_full { Self::Full } else { Self::ReadOnly })
    }
}
