//! Making an account.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::UserId;
use wavry_protocol::api::{Register, Registered};

use super::costs::Costs;
use super::passwords;
use super::users::User;
use crate::app::App;
use crate::audit::{Class, Record};
use crate::http::{Body, Origin, Refusal};
use crate::vouchers::{self, Kind};
use crate::{Registration, names};

/// Make an account.
#[utoipa::path(post, path = "/v1/auth/register", request_body = Register,
    responses((status = 201, description = "The account", body = Registered)))]
pub(super) async fn register(
    State(app): State<Arc<App>>,
    origin: Origin,
    Body(request): Body<Register>,
) -> Result<(StatusCode, Json<Registered>), Refusal> {
    let policy = app.policy();
    policy.limits.auth.charge(&app, origin.source()).await?;
    let email = names::email(&request.email)?;
    let username = names::username(&request.username)?;
    passwords::check_new(&request.password)?;
    let invite = match policy.settings.registration {
        Registration::Open => None,
        Registration::Invite => Some(request.invite.ok_or_else(|| {
            Refusal::new(403, "invite_required", "ask this master's admin for an invitation")
        })?),
    };
    let now = app.clock.now();
    // Looked at early too, so that the uninvited cannot make the master hash.
    if let Some(invite) = &invite
        && !vouchers::is_good(&mut *app.db.read().await?, Kind::Invite, invite, now).await?
    {
        return Err(invalid_invite());
    }
    let costs = Costs::new(&policy.settings.accounts);
    let password_hash = app.passwords.hash(costs, request.password).await?;

    let mut tx = app.db.write().await?;
    if let Some(invite) = &invite
        && !vouchers::spend(&mut tx, Kind::Invite, invite, now).await?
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
            Some(_) => Refusal::new(409, "email_taken", "this address has an account; log in"),
            None => Refusal::new(409, "username_taken", "this username is taken; choose another"),
        });
    }
    Record::new(Class::Auth, "registration").by(user_id).from(origin).write(&app, &mut tx).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, Json(Registered { user_id })))
}

fn invalid_invite() -> Refusal {
    Refusal::new(403, "invalid_invite", "the invitation is wrong, used or expired; ask for another")
}
