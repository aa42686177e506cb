//! Whether a session may go on a volunteer's relay.
//!
//! A relay sees both ends' addresses, and anyone can run a volunteer. So a user could learn the
//! address that another hides, by steering their session to a relay of their own.

use std::sync::Arc;

use serde::Deserialize;
use sqlx::{AnyConnection, query_scalar};
use utoipa::IntoParams;

use crate::base::db::Batch;
use crate::base::error::ApiError;
use crate::fleet::relays::Relay;
use crate::fleet::selection::{self, Criteria, Selector};
use crate::sessions::store::Session;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Privacy {
    /// Whether the device hides its address from the other. If so, a session between two users
    /// goes only on enrolled relays; if either does not say, on others only when none will do.
    pub(super) relay_only: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Volunteers {
    Allowed,
    LastResort,
    Never,
}

impl Volunteers {
    /// For two users, by what each said of hiding its address.
    pub(super) fn between(relay_only: [Option<bool>; 2]) -> Self {
        match relay_only {
            [Some(true), _] | [_, Some(true)] => Self::Never,
            [Some(false), Some(false)] => Self::Allowed,
            _ => Self::LastResort,
        }
    }

    pub(super) async fn of(db: &mut AnyConnection, session: &Session) -> sqlx::Result<Self> {
        if !session.is_shared() {
            return Ok(Self::Allowed);
        }
        let allowed = query_scalar("SELECT allowed FROM session_volunteers WHERE session_id = $1");
        Ok(match allowed.bind(session.lease.session_id.to_string()).fetch_optional(db).await? {
            None => Self::LastResort,
            Some(0_i64) => Self::Never,
            Some(_) => Self::Allowed,
        })
    }

    /// A relay by the first of `alternatives` that any meets.
    pub(super) async fn select(
        self,
        selector: &Arc<Selector>,
        alternatives: &mut [Criteria],
    ) -> Result<Arc<Relay>, ApiError> {
        let passes: &[bool] = match self {
            Self::Allowed => &[false],
            Self::LastResort => &[true, false],
            Self::Never => &[true],
        };
        for &enrolled_only in passes {
            for criteria in &mut *alternatives {
                criteria.enrolled_only = enrolled_only;
                match selection::select(selector, criteria).await {
                    Err(error) if error.code() == "no_relay" => {}
                    outcome => return outcome,
                }
            }
        }
        if self != Self::Never {
            return Err(selection::no_relay());
        }
        let detail = "a session between two users, of whom one gives --relay-only, needs a relay \
                      that the admin has enrolled, and none is up with room; tell the admin";
        Err(ApiError::new(503, "no_relay", detail))
    }
}

/// The statement that stores the choices of new sessions between two users.
pub(super) fn batch<'a>(
    choices: impl Iterator<Item = (&'a Session, Volunteers)>,
) -> sqlx::Result<Option<Batch>> {
    let rows: Vec<_> = choices
        .filter(|(session, choice)| session.is_shared() && *choice != Volunteers::LastResort)
        .map(|(session, choice)| {
            (session.lease.session_id, u8::from(choice == Volunteers::Allowed))
        })
        .collect();
    if rows.is_empty() {
        return Ok(None);
    }
    let insert = "INSERT INTO session_volunteers (session_id, allowed)
        SELECT value->>0, CAST(value->>1 AS BIGINT) FROM batch";
    Batch::new(insert, rows).map(Some)
}
