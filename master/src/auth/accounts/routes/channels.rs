//! Mail and SMS as second factors: adding one, removing it, and asking for its codes.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use sqlx::query;
use wavry_protocol::Secret;
use wavry_protocol::api::{
    Channel, ChannelDisable, ChannelEnable, ChannelSetup, CodeSent, Confirmation, Factor,
    RecoveryCodes, SendCode, SendLoginCode,
};

use crate::auth::accounts::lockout::Via;
use crate::auth::accounts::passwords::Passwords;
use crate::auth::accounts::proof::{self, Attempt, Requirement};
use crate::auth::accounts::sent_codes::{self, Destination, Purpose, Slot};
use crate::auth::accounts::users::User;
use crate::auth::accounts::{factors, recovery_codes};
use crate::auth::logins::{Caller, PriorityCaller};
use crate::base::db::Tx;
use crate::base::error::ApiError;
use crate::base::ids::LoginId;
use crate::base::notify::{Notifier, Phone};
use crate::base::reloadable::Reloadable;
use crate::platform::audit::{Class, Record};
use crate::platform::core::Core;
use crate::platform::http::Body;
use crate::platform::origin::Origin;

/// Send a code to the account's address, or to a phone, with which to make it a second factor.
#[utoipa::path(post, path = "/v1/auth/factors/setup", security(("user" = [])),
    request_body = ChannelSetup,
    responses((status = 204, description = "The code is on its way")))]
pub(super) async fn channel_setup(
    State(core): State<Arc<Core>>,
    State(notifier): State<Reloadable<Notifier>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(ChannelSetup { channel, phone, password, totp_code }): Body<ChannelSetup>,
) -> Result<StatusCode, ApiError> {
    let to = match channel {
        Channel::Email => Destination::Email,
        Channel::Sms => Destination::Sms(Phone::parse(phone.as_ref().map_or("", Secret::expose))?),
    };
    let (user, tx) =
        proof::confirm(&core, &passwords, origin, caller, Confirmation { password, totp_code })
            .await?;
    let slot =
        Slot { user: user.id, holder: Some(caller.id), purpose: Purpose::Enrolment(channel) };
    sent_codes::send(&core, &notifier.get(), tx, origin, &user, slot, to).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Turn that factor on, with the code that this login had sent to it.
#[utoipa::path(post, path = "/v1/auth/factors/enable", security(("user" = [])),
    request_body = ChannelEnable,
    responses((status = 200, description = "Empty if the account has some", body = RecoveryCodes)))]
pub(super) async fn channel_enable(
    State(core): State<Arc<Core>>,
    origin: Origin,
    caller: Caller,
    Body(ChannelEnable { channel, code }): Body<ChannelEnable>,
) -> Result<Json<RecoveryCodes>, ApiError> {
    let attempt = Attempt::by_caller(&core, origin, caller).await?;
    let checked = attempt.without_password(&core, Requirement::Enrolment(channel)).await?;
    let (user, mut tx) = checked.finish(&core, Some(code)).await?;
    factors::changed(&mut tx, user.id).await?;
    let codes = match recovery_codes::count(&mut tx, user.id).await? {
        0 => recovery_codes::replace(&mut tx, user.id).await?,
        _ => RecoveryCodes { recovery_codes: Vec::new() },
    };
    let record = Record::new(Class::Auth, "factor_enabled").by(user.id).from(origin);
    record.detail(channel).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(Json(codes))
}

/// Turn that factor off. The recovery codes go with the account's last one.
#[utoipa::path(post, path = "/v1/auth/factors/disable", security(("user" = [])),
    request_body = ChannelDisable,
    responses((status = 204, description = "Its codes are no longer sent or taken")))]
pub(super) async fn channel_disable(
    State(core): State<Arc<Core>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    caller: Caller,
    Body(ChannelDisable { channel, password, totp_code }): Body<ChannelDisable>,
) -> Result<StatusCode, ApiError> {
    let (user, mut tx) =
        proof::confirm(&core, &passwords, origin, caller, Confirmation { password, totp_code })
            .await?;
    if !user.factors().contains(&channel.into()) {
        return Err(factors::lacks(channel.into()));
    }
    let statement = match channel {
        Channel::Email => "UPDATE users SET email_factor = 0 WHERE id = $1",
        Channel::Sms => "UPDATE users SET phone = NULL WHERE id = $1",
    };
    query(statement).bind(user.id.to_string()).execute(&mut *tx).await?;
    factors::changed(&mut tx, user.id).await?;
    let record = Record::new(Class::Auth, "factor_disabled").by(user.id).from(origin);
    record.detail(channel).write(&core.audit, &mut tx).await?;
    tx.commit().await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Have a code sent, which this login can give wherever a second factor is asked for.
#[utoipa::path(post, path = "/v1/auth/step-up/send", security(("user" = [])),
    request_body = SendCode,
    responses((status = 200, description = "Where the code is", body = CodeSent)))]
pub(super) async fn send_code(
    State(core): State<Arc<Core>>,
    State(notifier): State<Reloadable<Notifier>>,
    origin: Origin,
    PriorityCaller(caller): PriorityCaller,
    Body(SendCode { factor }): Body<SendCode>,
) -> Result<Json<CodeSent>, ApiError> {
    let mut tx = caller.write(&core).await?;
    let user = User::get(&mut tx, caller.user).await?;
    send(&core, &notifier.get(), tx, origin, &user, Some(caller.id), factor).await
}

/// Have a code sent with which to log in.
#[utoipa::path(post, path = "/v1/auth/send-code", request_body = SendLoginCode,
    responses((status = 200, description = "Where the code is", body = CodeSent)))]
pub(super) async fn send_login_code(
    State(core): State<Arc<Core>>,
    State(notifier): State<Reloadable<Notifier>>,
    State(passwords): State<Arc<Passwords>>,
    origin: Origin,
    Body(SendLoginCode { email, password, factor }): Body<SendLoginCode>,
) -> Result<Json<CodeSent>, ApiError> {
    let attempt = Attempt::by_email(&core, origin, &email, Via::Nothing).await?;
    let checked = attempt.check_password(&core, &passwords, password).await?.without_code();
    let (user, tx) = checked.finish(&core, None).await?;
    send(&core, &notifier.get(), tx, origin, &user, None, factor).await
}

async fn send(
    core: &Core,
    notifier: &Notifier,
    tx: Tx,
    origin: Origin,
    user: &User,
    holder: Option<LoginId>,
    wanted: Option<Factor>,
) -> Result<Json<CodeSent>, ApiError> {
    let factor =
        user.factors().into_iter().find(|&factor| wanted.is_none_or(|wanted| wanted == factor));
    let factor = factor.ok_or_else(|| wanted.map_or_else(factors::no_factor, factors::lacks))?;
    let to = match factor.channel() {
        None => return Ok(Json(CodeSent { factor })),
        Some(Channel::Email) => Destination::Email,
        Some(Channel::Sms) => {
            Destination::Sms(user.phone(&core.keys)?.ok_or_else(|| factors::lacks(factor))?)
        }
    };
    let slot = Slot { user: user.id, holder, purpose: Purpose::Proof };
    sent_codes::send(core, notifier, tx, origin, user, slot, to).await?;
    Ok(Json(CodeSent { factor }))
}
