//! Binding a login to the program that began it.

use axum::http::{HeaderMap, header};
use sha2::{Digest, Sha256};
use sqlx::{AnyConnection, Result, query};

use crate::base::db::Tx;
use crate::base::ids::LoginId;
use crate::base::settings::Settings;

/// Binds a new login, if the settings ask for that. It stays bound whatever becomes of them.
pub(crate) async fn bind(
    settings: &Settings,
    tx: &mut Tx,
    login: LoginId,
    headers: &HeaderMap,
) -> Result<()> {
    if settings.accounts.bind_user_agent {
        let update = query("UPDATE logins SET agent = $1 WHERE id = $2");
        update.bind(hash(headers)).bind(login.to_string()).execute(&mut **tx).await?;
    }
    Ok(())
}

pub(crate) fn fits(bound: Option<&str>, headers: &HeaderMap) -> bool {
    bound.is_none_or(|bound| bound == hash(headers))
}

pub(crate) async fn of(db: &mut AnyConnection, login: LoginId) -> Result<Option<String>> {
    let agent = sqlx::query_scalar("SELECT agent FROM logins WHERE id = $1");
    Ok(agent.bind(login.to_string()).fetch_optional(db).await?.flatten())
}

fn hash(headers: &HeaderMap) -> String {
    hex::encode(Sha256::digest(headers.get(header::USER_AGENT).map_or(&[][..], |it| it.as_bytes())))
}
