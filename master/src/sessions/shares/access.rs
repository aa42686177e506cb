//! From the name that a user asks for to a host.

use sqlx::{AnyConnection, query, query_scalar};
use wavry_protocol::UserId;

use crate::base::db::Columns;
use crate::base::error::ApiError;
use crate::base::names;
use crate::sessions::signalling::Host;

/// The online host that `user` means by `text`, and its name in lower case.
///
/// A bare name is only ever the user's own, so that nobody can catch a typo by sharing a host.
pub(crate) async fn find_host(
    db: &mut AnyConnection,
    user: UserId,
    text: &str,
) -> Result<(Host, String), ApiError> {
    let (named_owner, name) = names::host_path(text)?;
    let owner = match named_owner {
        Some(username) => user_named(db, username).await?,
        None => Some(user),
    };
    // An owner who does not exist costs the same queries as one who shares nothing.
    let owner = owner.unwrap_or_else(UserId::random);
    check(db, owner, &name, user).await?;
    match Host::look_up(db, owner, &name).await? {
        Some(Some(host)) => Ok((host, name)),
        None if owner == user => Err(not_own(db, user, &name).await?),
        _ if owner == user => Err(offline("that host is not online; start `wavry host` on it")),
        _ => Err(offline("that host is not online; ask its owner to start `wavry host` on it")),
    }
}

/// Refuses unless `user` may reach the host. The refusal tells nothing of the owner or the host.
async fn check(
    db: &mut AnyConnection,
    owner: UserId,
    name: &str,
    user: UserId,
) -> Result<(), ApiError> {
    let share =
        query("SELECT owner FROM shares WHERE owner = $1 AND name_key = $2 AND grantee = $3")
            .bind(owner.to_string())
            .bind(name)
            .bind(user.to_string());
    if owner == user || share.fetch_optional(db).await?.is_some() {
        return Ok(());
    }
    Err(not_shared())
}

pub(crate) fn not_shared() -> ApiError {
    let detail = "no host of that name is shared with you; check `wavry hosts`, or ask its owner \
                  to run `wavry share`";
    ApiError::new(404, "unknown_host", detail)
}

pub(super) async fn user_named(
    db: &mut AnyConnection,
    username: &str,
) -> sqlx::Result<Option<UserId>> {
    let user = query("SELECT id FROM users WHERE username_key = $1").bind(username.to_lowercase());
    user.fetch_optional(db).await?.map(|row| row.parse("id")).transpose()
}

fn offline(detail: &'static str) -> ApiError {
    ApiError::new(409, "host_offline", detail)
}

async fn not_own(db: &mut AnyConnection, user: UserId, name: &str) -> sqlx::Result<ApiError> {
    let owners: Vec<String> = query_scalar(
        "SELECT username FROM shares JOIN users ON users.id = owner
         WHERE grantee = $1 AND name_key = $2 ORDER BY shares.created_at LIMIT 3",
    )
    .bind(user.to_string())
    .bind(name)
    .fetch_all(db)
    .await?;
    let shared: Vec<_> = owners.iter().map(|owner| format!("`{owner}/{name}`")).collect();
    let advice = match shared.is_empty() {
        true => "`wavry hosts` lists those that you can reach".to_owned(),
        false => format!("if you mean another user's, ask for {}", shared.join(" or ")),
    };
    let detail = format!("this account has no host of that name; {advice}");
    Ok(ApiError::new(404, "unknown_host", detail))
}
