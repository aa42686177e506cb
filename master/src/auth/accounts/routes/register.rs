//! Making an account.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::UserId;
use wavry_protocol::api::{Register, Registered};

use crate::auth::accounts::costs::Costs;
use crate::auth::accounts::passwords::{self, Passwords};
use crate::auth::accounts::users::User;
use crate::auth::invites::{self, Kind};
use crate::base::error::ApiError;
use crate::base::names;
use crate::base::settings::Registration;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;

/// Make an account.
#[utoipa::path(post, path = "/v1/auth/register", request_body = Register,
    responses((status = 201, description = "The account", body = Registered)))]
pub(super) async fn register(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    Body(request): Body<Register>,
) -> Result<(StatusCode, Json<Registered>), ApiError> {
    let policy = core.policy();
    policy.limits.auth.charge(&core, origin.source()).await?;
    let email = names::email(&request.email)?;
    let username = names::username(&request.username)?;
    passwords::check_new(&request.password)?;
    let invite = match policy.settings.registration {
        Registration::Open => None,
        Registration::Invite => Some(request.invite.ok_or_else(|| {
            ApiError::new(403, "invite_required", "ask this master's admin for an invitation")
        })?),
    };
    let now = core.clock.now();
    // Looked at early too, so that the uninvited cannot make the master hash.
    if let Some(invite) = &invite
        && !invites::is_good(&mut *core.db.read().await?, Kind::Invite, invite, now).await?
    {
        return Err(invalid_invite());
    }
    let costs = Costs::new(&policy.settings.accounts);
    let password_hash = passwords.hash(costs, request.password).await?;

    let mut tx = core.db.write().await?;
    if let Some(invite) = &invite
        && !invites::spend(&mut tx, Kind::Invite, invite, now).await?
    {
        return Err(invalid_invite());
    }
    let user_id = UserId::random();
    let inserted = query(
        "INSERT INTO users (id, email, username, username_key, password_hash, created_at)
         VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
    )
    .bind(user_id.to_string())
    .bind(email.as_str())
    .bind(username)
    .bind(username.to_ascii_lowercase())
    .bind(password_hash)
    .bind(now.as_millis())
    .execute(&mut *tx)
    .await?;
    if inserted.rows_affected() == 0 {
        return Err(match User::by_email(&mut tx, &email).await? {
            Some(_) => ApiError::new(409, "email_taken", "this address has an account; log in"),
            None => ApiError::new(409, "username_taken", "this username is taken; choose another"),
        });
    }
    Record::new(Class::Auth, "registration")
        .by(user_id)
        .from(origin)
        .write(&core.audit, &mut tx)
        .await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(Registered { user_id })))
}

fn invalid_invite() -> ApiError {
    ApiError::new(
        403,
        "invalid_invite",
        "the invitation is wrong, used or expired; ask for another",
    )
}
