//! Codes that each stand in for the second factor once.

use sqlx::{AnyConnection, query, query_scalar};
use wavry_protocol::api::RecoveryCodes;
use wavry_protocol::{Secret, UserId, random_bytes};

use crate::auth::otp::normalise;
use crate::base::db::Tx;
use crate::platform::audit::{Audit, Class, Record};
use crate::platform::keys::digest;

const COUNT: usize = 10;

pub(super) async fn replace(tx: &mut Tx, user: UserId) -> sqlx::Result<RecoveryCodes> {
    forget(tx, user).await?;
    let recovery_codes: Vec<_> = (0..COUNT).map(|_| generate()).collect();
    for code in &recovery_codes {
        query("INSERT INTO recovery_codes (user_id, digest) VALUES ($1, $2)")
            .bind(user.to_string())
            .bind(digest(normalise(code).expose()))
            .execute(&mut **tx)
            .await?;
    }
    Ok(RecoveryCodes { recovery_codes })
}

pub(super) async fn forget(tx: &mut Tx, user: UserId) -> sqlx::Result<()> {
    let codes = query("DELETE FROM recovery_codes WHERE user_id = $1").bind(user.to_string());
    codes.execute(&mut **tx).await.map(drop)
}

/// Uses up `code`, which is normalised, if it is one of `user`'s.
pub(super) async fn spend(
    audit: &Audit,
    tx: &mut Tx,
    user: UserId,
    code: &Secret,
) -> sqlx::Result<bool> {
    let spend = query("DELETE FROM recovery_codes WHERE digest = $1 AND user_id = $2");
    let spend = spend.bind(digest(code.expose())).bind(user.to_string());
    let spent = spend.execute(&mut **tx).await?.rows_affected() == 1;
    if spent {
        Record::new(Class::Auth, "recovery_code_used").by(user).write(audit, tx).await?;
    }
    Ok(spent)
}

pub(crate) async fn count(db: &mut AnyConnection, user: UserId) -> sqlx::Result<i64> {
    let count = query_scalar("SELECT COUNT(*) FROM recovery_codes WHERE user_id = $1");
    count.bind(user.to_string()).fetch_one(db).await
}

/// Whether a code is left that its user has confirmed as saved.
pub(crate) async fn are_saved(db: &mut AnyConnection, user: UserId) -> sqlx::Result<bool> {
    let saved = query("SELECT saved FROM recovery_codes WHERE user_id = $1 AND saved = 1 LIMIT 1");
    Ok(saved.bind(user.to_string()).fetch_optional(db).await?.is_some())
}

/// 96 random bits, in groups that are easy to copy by hand.
fn generate() -> Secret {
    [(); 6].map(|()| hex::encode(random_bytes::<2>())).join("-").into()
}
